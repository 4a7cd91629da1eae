"""The command that slices thick elements into thin ones."""
