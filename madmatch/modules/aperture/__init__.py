"""The aperture model: how many beam sizes fit into the pipe along the machine."""
