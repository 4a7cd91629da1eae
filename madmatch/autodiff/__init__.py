"""Automatic differentiation: dual numbers and truncated power series."""
