"""The `ptc_*` commands: maps to any order, normal forms, and tracking through thick magnets."""
