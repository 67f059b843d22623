import math
from itertools import pairwise

import pytest

from dili_fem.diagnostics.convergence import UNKNOWN, Estimate, conclusion, convergence

SIZES = [1 / 10, 1 / 15, 1 / 40, 1 / 60]
MEANS = [3 - 20 * h**1.7 for h in SIZES]
OWN = [Estimate(mean, 0.01) for mean in MEANS]
STEPS = [Estimate(b - a, 1e-4) for a, b in pairwise(MEANS)]


def test_a_power_law_gives_its_order_its_limit_and_each_error():
    found = convergence(SIZES, OWN, STEPS, sd=0.5)
    assert found["order"]["mean"] == pytest.approx(1.7)
    assert found["extrapolated"]["mean"] == pytest.approx(3)
    assert found["finest"] == pytest.approx({"mean": MEANS[-1], "mcse": math.sqrt(1e-4 + 3e-8)})
    assert found["errors"] == pytest.approx([(3 - mean) / 0.5 for mean in MEANS], abs=2e-3)
    level, words = conclusion(list("abcd"), {"q": found["errors"]})
    assert (level, words[:16]) == (2, "c is fine enough")


@pytest.mark.parametrize("last", [Estimate(0.01, 0.01), Estimate(-0.01, 1e-4), Estimate(0.5, 1e-4)])
def test_noise_a_change_of_sign_or_growth_gives_no_extrapolation(last):
    found = convergence(SIZES, OWN, [*STEPS[:2], last], sd=0.01)
    assert math.isnan(found["extrapolated"]["mean"])
    assert conclusion(list("abcd"), {"q": found["errors"]})[1].startswith("No mesh")


def test_an_unreliable_step_is_passed_over():
    found = convergence(SIZES, [Estimate(99.0, 0.01), *OWN[1:]], [UNKNOWN, *STEPS[1:]], sd=0.5)
    assert found["finest"]["mean"] == pytest.approx(MEANS[-1])
    assert math.isnan(found["errors"][0])
