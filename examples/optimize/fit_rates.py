"""Fit the Michaelis-Menten law to seven measured rates, with derivatives."""

import numpy as np

import madmatch

concentration = np.array([0.038, 0.194, 0.425, 0.626, 1.253, 2.5, 3.74])
rate = np.array([0.050, 0.127, 0.094, 0.2122, 0.2729, 0.2665, 0.3317])


def residuals(x):
    v, k = x
    return v * concentration / (k + concentration) - rate


def slopes(x):
    v, k = x
    share = concentration / (k + concentration)
    return np.column_stack([share, -v * share / (k + concentration)])


result = madmatch.match(
    {"v": 0.9, "k": 0.2},
    equalities=madmatch.Constraint(residuals, jacobian=slopes, disp=False),
    min=0.1,
    max=2,
    xtol=5e-3,
    maxcall=20,
    info=1,
)
