"""An optimiser for weighted equalities and inequalities. It knows nothing of accelerators."""
