"""The numerical methods, each of which drives a `Search`."""
