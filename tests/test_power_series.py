"""Truncated power series and Taylor maps, against identities and known expansions."""

from functools import reduce
from math import factorial

import numpy as np
import pytest

from madmatch.autodiff import power_series, taylor_maps
from madmatch.autodiff.monomials import algebra
from madmatch.autodiff.power_series import Series

SIZES = [(1, 7, 0), (3, 4, 0), (2, 3, 2), (6, 1, 1), (0, 0, 3)]


def random_series(size, shape, seed, constant=None):
    coefficients = np.random.default_rng(seed).uniform(-0.3, 0.3, (algebra(*size).size, *shape))
    if constant is not None:
        coefficients[0] += constant
    return Series(algebra(*size), coefficients)


def random_maps(size, count, seed):
    noise = random_series(size, (size[0], count), seed)
    return taylor_maps.identity(noise.algebra)[:, None] + noise.weighted(noise.algebra.degrees > 0)


def assert_equal(first, second):
    np.testing.assert_allclose((first - second).coefficients, 0, atol=1e-11)


def test_known_expansions():
    (x,) = taylor_maps.identity(algebra(1, 7, 0))
    assert np.exp(x).coefficients == pytest.approx([1 / factorial(n) for n in range(8)])
    assert np.tan(x).coefficients == pytest.approx([0, 1, 0, 1 / 3, 0, 2 / 15, 0, 17 / 315])
    assert (1 / (1 - x - x * x)).coefficients == pytest.approx([1, 1, 2, 3, 5, 8, 13, 21])
    x, y, z = taylor_maps.identity(algebra(3, 6, 0))
    assert ((x + y + z) ** 6).coefficient([1, 2, 3]).value == 60


@pytest.mark.parametrize("size", SIZES)
def test_functions_undo_each_other(size):
    u, v = random_series(size, (5,), 1, constant=0.6), random_series(size, (5,), 2, constant=1)
    assert_equal(np.sqrt(u) * np.sqrt(u), u)
    assert_equal(u / v * v, u)
    assert_equal(np.exp(np.log(u)), u)
    assert_equal(np.arcsin(np.sin(u)), u)
    assert_equal(np.arctan(np.tan(u)), u)
    assert_equal(np.arctan2(v * np.sin(u + 2), v * np.cos(u + 2)), u + 2)
    assert_equal(np.cosh(u) + np.sinh(u), np.exp(u))
    matrix = random_series(size, (4, 3, 3), 3, constant=np.eye(3))
    assert_equal(power_series.inverse(matrix) @ matrix, np.eye(3))


def test_a_parameter_carries_the_derivative_of_every_coefficient():
    def formula(x, y, k):
        return np.sin(x * k + y) / np.sqrt(k + x * y)

    x, y = taylor_maps.identity(algebra(2, 3, 1))
    k = Series(algebra(0, 0, 1), np.array([0.7, 1.0])).to(x.algebra)
    x0, y0 = taylor_maps.identity(algebra(2, 3, 0))
    expected = (formula(x0, y0, 0.7 + 1e-6) - formula(x0, y0, 0.7 - 1e-6)) / 2e-6
    assert formula(x, y, k).blocks[1] == pytest.approx(expected.coefficients, abs=1e-8)


@pytest.mark.parametrize("size", SIZES[:4])
def test_maps_compose_invert_and_flow(size):
    maps = random_maps(size, 3, 4)
    assert_equal(
        taylor_maps.compose(taylor_maps.inverse(maps[:, 0]), maps[:, 0]),
        taylor_maps.identity(maps.algebra),
    )
    field = maps.weighted(maps.algebra.degrees > 1)
    assert_equal(taylor_maps.logarithm(taylor_maps.flow(field)), field)
    half = taylor_maps.flow(field / 2)
    assert_equal(taylor_maps.compose(half, half), taylor_maps.flow(field))


@pytest.mark.parametrize("count", [1, 2, 7, 12])
def test_pairwise_composition_equals_that_in_turn(count):
    maps = random_maps((2, 3, 1), 3, 5) * 0.8
    maps.blocks[1:, :, :, 1:] = 0  # so that some pairs depend on no parameter
    sequence = np.random.default_rng(count).integers(0, 3, count)
    running = taylor_maps.running(maps, sequence, np.arange(count + 1))
    for length in range(count + 1):
        steps = [maps[:, index] for index in sequence[:length][::-1]]
        expected = reduce(taylor_maps.compose, steps, taylor_maps.identity(maps.algebra))
        assert_equal(running[:, length], expected)
    assert_equal(taylor_maps.chain(maps, sequence), expected)
