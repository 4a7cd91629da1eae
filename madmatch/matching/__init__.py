"""An optimiser for an objective and weighted constraints. It knows nothing of accelerators."""
