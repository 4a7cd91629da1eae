"""Numbers that follow their formulas, and numbers that carry derivatives."""
