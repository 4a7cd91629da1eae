"""Variables, deferred expressions, functions and random numbers."""
