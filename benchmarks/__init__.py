"""Times madmatch beside real MAD-X. `python -m benchmarks --help` says how."""
