import numpy as np
import pytest
from scipy import stats

import dili_fem as dili
from support import SEED

DATA, PREDICTED = np.array([3.0, 0.0, 7.0]), np.array([2.5, 0.8, 5.0])
SD = np.array([0.5, 1.0, 2.0])
COVARIANCE = np.outer(SD, SD) * 0.6 ** abs(np.arange(3)[:, None] - np.arange(3))
CASES = {
    "levels": (lambda y: dili.GaussianNoise(y, SD), lambda y, f: stats.norm(f, SD).logpdf(y).sum()),
    "covariance": (
        lambda y: dili.GaussianNoise(y, covariance=COVARIANCE),
        lambda y, f: stats.multivariate_normal(f, COVARIANCE).logpdf(y),
    ),
    "student": (
        lambda y: dili.StudentNoise(y, SD, 3),
        lambda y, f: stats.t(3, f, SD).logpdf(y).sum(),
    ),
    "poisson": (
        lambda y: dili.PoissonCounts(y, SD),
        lambda y, f: stats.poisson(SD * f).logpmf(y).sum(),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_misfit_gradient_and_pointwise_density_match_scipy(case):
    make, log_density = CASES[case]
    likelihood = make(DATA)
    change = likelihood.misfit(PREDICTED) - likelihood.misfit(2 * PREDICTED)
    assert change == pytest.approx(log_density(DATA, 2 * PREDICTED) - log_density(DATA, PREDICTED))
    slopes = [
        log_density(DATA, PREDICTED - h) - log_density(DATA, PREDICTED + h)
        for h in 1e-6 * np.eye(3)
    ]
    assert likelihood.gradient(PREDICTED) == pytest.approx(np.array(slopes) / 2e-6, rel=1e-6)
    if case == "covariance":
        others = stats.multivariate_normal(PREDICTED[1:], COVARIANCE[1:, 1:]).logpdf(DATA[1:])
        assert likelihood.log_likelihood(PREDICTED)[0] == pytest.approx(
            log_density(DATA, PREDICTED) - others
        )
    else:
        assert likelihood.log_likelihood(PREDICTED).sum() == pytest.approx(
            log_density(DATA, PREDICTED)
        )


@pytest.mark.parametrize("case", CASES)
def test_the_fisher_information_is_the_variance_of_the_score(case):
    make, generator = CASES[case][0], np.random.default_rng(SEED)
    likelihood = make(DATA)
    scores = np.array(
        [make(likelihood.simulate(PREDICTED, generator)).gradient(PREDICTED) for _ in range(2000)]
    )
    products = scores[:, :, None] * scores[:, None, :]
    fisher = [
        likelihood.fisher_root(PREDICTED, likelihood.fisher_root(PREDICTED, e), True)
        for e in np.eye(3)
    ]
    assert (abs(products.mean(axis=0) - fisher) < 5 * products.std(axis=0) / np.sqrt(2000)).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dili.GaussianNoise(DATA, 0.0), "must be positive, but it is 0"),
        (lambda: dili.GaussianNoise(DATA, [1, 2]), "one number or 3"),
        (lambda: dili.GaussianNoise(DATA), "either the noise level"),
        (lambda: dili.GaussianNoise([1, np.nan], 1), "entry 1 is nan"),
        (lambda: dili.GaussianNoise(DATA, covariance=np.ones((3, 3))), "not positive definite"),
        (lambda: dili.PoissonCounts([1, 2.5]), "entry 1 is 2.5"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(dili.InputError, match=message):
        make()


@pytest.mark.parametrize("case", CASES)
def test_a_vector_of_the_wrong_length_or_kind_is_refused(case):
    likelihood, generator = CASES[case][0](DATA), np.random.default_rng(SEED)
    masked = np.ma.masked_equal(PREDICTED, 0.8)
    for wrong in (1.0, [1.0], np.ones(4), PREDICTED[:, None], 1j * PREDICTED, masked, None, "y"):
        for call in (
            likelihood.misfit,
            likelihood.gradient,
            likelihood.log_likelihood,
            lambda x: likelihood.fisher_root(x, PREDICTED),
            lambda x: likelihood.fisher_root(PREDICTED, x),
            lambda x: likelihood.simulate(x, generator),
        ):
            with pytest.raises(dili.InputError):
                call(wrong)
    with pytest.raises(dili.InputError, match="NumPy generator"):
        likelihood.simulate(PREDICTED, 0)
    assert likelihood.misfit(list(PREDICTED)) == likelihood.misfit(PREDICTED)


@pytest.mark.parametrize("units", [[1e-20] * 3, [1e15] * 3, [1e-20, 1.0, 1e15]])
def test_units_change_nothing(units):
    units = np.array(units)
    for make in (
        lambda u: dili.GaussianNoise(u * DATA, u * SD),
        lambda u: dili.GaussianNoise(u * DATA, covariance=np.outer(u, u) * COVARIANCE),
        lambda u: dili.StudentNoise(u * DATA, u * SD),
        lambda u: dili.PoissonCounts(DATA, SD / u),
    ):
        plain, scaled = make(np.ones(3)), make(units)
        assert scaled.misfit(units * PREDICTED) == pytest.approx(plain.misfit(PREDICTED))
        slopes = units * scaled.gradient(units * PREDICTED)
        assert slopes == pytest.approx(plain.gradient(PREDICTED))


def test_huge_counts_are_normal():
    count, sd = 1e16, 1e8
    likelihood, predicted = dili.PoissonCounts([count]), np.array([count + 1.5 * sd])
    assert likelihood.misfit(predicted) == pytest.approx(1.5**2 / 2, rel=1e-6)
    assert likelihood.log_likelihood(predicted) == pytest.approx(stats.norm(0, sd).logpdf(1.5 * sd))
    for count in (9_999, 10_001):
        found = dili.PoissonCounts([count]).log_likelihood(np.array([1e4]))
        assert found == pytest.approx(stats.poisson(1e4).logpmf(count), rel=1e-9)
