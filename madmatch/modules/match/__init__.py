"""The match block: its commands, and its translation into an optimisation problem."""
