from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from dili_fem.linalg.bases import principal_axes
from dili_fem.parallel.layout import Layout
from dili_fem.parallel.streams import Stream
from support import SEED


def test_noise_is_white_along_and_between_draws():
    layout, stream = Layout.split(MPI.COMM_SELF, 400), Stream(SEED, "test")
    noise = np.array([stream.normal(layout) for _ in range(400)])
    other = Stream(SEED, "test", 1).normal(layout)
    assert stats.kstest(noise.ravel(), "norm").pvalue > 1e-5
    assert stats.kstest([stream.uniform() for _ in range(5000)], "uniform").pvalue > 1e-5
    for product in (noise[1:] * noise[:-1], noise[:, 1:] * noise[:, :-1], noise * other):
        assert abs(product.mean()) < 5 / np.sqrt(product.size)


@given(st.integers(0, 2**32), st.integers(1, 40))
def test_noise_and_canonical_order_ignore_the_storage_order(seed, size):
    order = np.random.default_rng(seed).permutation(size)
    points = np.column_stack([order % 5, order // 5]) / 7 + 1e-16 * order[:, None]
    layout = Layout.from_points(MPI.COMM_SELF, points)
    plain = Stream(seed, "test").normal(Layout.split(MPI.COMM_SELF, size))
    assert np.array_equal(layout.indices, order)
    assert np.array_equal(layout.gather(Stream(seed, "test").normal(layout)), plain)
    assert np.array_equal(layout.scatter(plain), plain[order])


@pytest.mark.parametrize(
    ("origin", "steps"),
    [(0.0, (1, 1)), (5e6, (1e-3, 1e-3)), (5e6, (2e-8, 2e-8)), (5e6, (1, 2e-8)), (0, (1e5, 1e-7))],
)
def test_canonical_order_ignores_units_and_origin(origin, steps):
    generator = np.random.default_rng(SEED)
    order = generator.permutation(400)
    points = origin + np.column_stack([order % 20, order // 20]) * steps
    points += np.spacing(points) * generator.integers(-2, 3, points.shape)
    assert np.array_equal(Layout.from_points(MPI.COMM_SELF, points).indices, order)


def test_crowded_points_have_one_order():
    generator = np.random.default_rng(SEED)
    points = np.unique(5e6 + 1e-6 * generator.random((2000, 2)), axis=0)
    first, second = (generator.permutation(len(points)) for _ in range(2))
    places = [Layout.from_points(MPI.COMM_SELF, points[order]).indices for order in (first, second)]
    assert np.array_equal(places[0][np.argsort(first)], places[1][np.argsort(second)])


@pytest.mark.ranks(1, 3)
def test_bases_match_dense_algebra(comm):
    layout, generator = Layout.split(comm, 11), np.random.default_rng(0)
    rows = generator.standard_normal((4, 11)) * np.array([1e3, 1, 1, 1e-1])[:, None]
    values, axes = principal_axes(layout, rows[:, layout.indices], 1e-6, 11)
    axes = np.array([layout.whole(axis) for axis in axes])
    assert values == pytest.approx(np.linalg.svd(rows)[1] ** 2)
    assert (axes.T * values) @ axes == pytest.approx(rows.T @ rows, abs=1e-6)

    # More rows than dimensions, over twelve orders of magnitude, and a bound on the vectors.
    rows = generator.standard_normal((15, 11)) * np.geomspace(1e4, 1e-2, 11)
    values, axes = principal_axes(layout, rows[:, layout.indices], 1e-6, 10)
    axes = np.array([layout.whole(axis) for axis in axes])
    _, singular, exact = np.linalg.svd(rows)
    assert values == pytest.approx(singular**2, abs=1e-14 * values[0])
    assert axes @ axes.T == pytest.approx(np.eye(10), abs=1e-13)
    assert np.abs(axes @ exact[:10].T) == pytest.approx(np.eye(10), abs=1e-3)
