"""The estimates against autoregressions, whose autocorrelation times are known."""

import numpy as np
import pytest
from scipy.signal import lfilter

from dili_fem.diagnostics.estimates import arviz, bulk_ess, pareto_k, statistics, tail_ess
from support import SEED

DRAWS = 4000


def autoregression(coefficients, runs, stream=0):
    """Runs of four chains with variance 1, and their autocorrelation time."""
    noise = np.random.default_rng([SEED, stream]).standard_normal((runs, 4, DRAWS // 4 + 500))
    poles = [1.0, *-np.array(coefficients)]
    variance = np.sum(lfilter([1.0], poles, np.eye(1, 2000)[0]) ** 2)
    return lfilter([1.0], poles, noise)[..., 500:] / variance**0.5, 1 / sum(poles) ** 2 / variance


def test_a_slow_part_behind_an_oscillation_is_found():
    (fast, fast_time), (slow, slow_time) = (
        autoregression([0.8, -0.7], 60),
        autoregression([0.9], 60, stream=1),
    )
    runs = 0.8**0.5 * fast + 0.2**0.5 * slow
    truth = DRAWS / (0.8 * fast_time + 0.2 * slow_time)
    assert np.median([arviz().ess(draws) for draws in runs]) > 1.8 * truth
    rows = [statistics(draws) for draws in runs]
    assert np.median([row["ess"] for row in rows]) == pytest.approx(truth, rel=0.2)
    assert np.median([row["mcse"] for row in rows]) == pytest.approx(truth**-0.5, rel=0.1)


@pytest.mark.parametrize("correlation", [-0.3, 0.0, 0.6, 0.9])
def test_the_worst_of_many_reversible_chains_is_little_below_arviz(correlation):
    runs, time = autoregression([correlation], 60)
    ours, theirs = np.array([[bulk_ess(draws), arviz().ess(draws)] for draws in runs]).T
    assert (ours <= theirs).all()
    assert np.median(ours) == pytest.approx(DRAWS / time, rel=0.12)
    assert np.quantile(ours, 0.03) > 0.8 * np.quantile(theirs, 0.03)


@pytest.mark.parametrize(("unit", "offset"), [(1e-20, 0.0), (1e-170, 0.0), (1e15, 0.0), (1.0, 1e9)])
def test_units_and_offsets_change_nothing(unit, offset):
    draws = np.exp(2 * autoregression([0.5], 1)[0][0])
    plain, scaled = statistics(draws), statistics(unit * draws + offset)
    scaled |= {"mean": (scaled["mean"] - offset) / unit}
    scaled |= {key: scaled[key] / unit for key in ("sd", "mcse")}
    assert scaled == pytest.approx(plain, rel=1e-3)
    assert pareto_k(unit * draws + offset) == pytest.approx(pareto_k(draws), abs=1e-3)


def test_a_slow_variance_shows_in_the_tails_alone():
    scale, signs = autoregression([0.99], 1)[0][0], autoregression([0.0], 1, stream=1)[0][0]
    draws = np.exp(scale) * signs
    assert bulk_ess(draws) > DRAWS / 2
    assert tail_ess(draws) < DRAWS / 6


def test_an_indicator_has_estimates_and_no_heavy_tail():
    draws = 1.0 * (autoregression([0.0], 1)[0][0] > 2.3)
    assert statistics(draws)["mcse"] == pytest.approx(draws.std() / DRAWS**0.5, rel=0.2)
    assert np.isnan(pareto_k(draws))


def test_pareto_k_tells_a_heavy_tail_from_a_small_second_mode():
    generator = np.random.default_rng(SEED)
    shape = (20, 4, DRAWS // 4)
    heavy = -generator.pareto(1.0, shape)
    assert np.median([pareto_k(draws) for draws in heavy]) == pytest.approx(1.0, abs=0.3)
    two_modes = generator.standard_normal(shape) + 30 * (generator.random(shape) < 0.02)
    assert max(pareto_k(draws) for draws in two_modes) < 0.5
