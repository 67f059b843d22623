"""An effective sample size that holds for a chain that is not reversible.

ArviZ sums autocorrelations until a pair of them is negative, which for a reversible chain only
noise can cause. A chain with momentum may oscillate, and then has a tail beyond that point.
"""

import math

import numpy as np
from scipy import fft

from dili_fem.parallel.layout import Array

_SHORTEST = 8  # lags
_GROWTH = 2**0.5  # from one window to the next
_LEAST_WINDOWS = 8  # that must fit into all the draws
_NOISE = 2.0  # mean squared autocorrelations up to so many times their variance are noise
_ERRORS = 2.0  # standard errors that a longer window's estimate is given the benefit of


def window_ess(draws: Array) -> float:
    """Of the mean of `draws` (chain, draw), by lugsail lag windows.

    A window of `b` lags has the weight 1 up to `b / 2`, and falls to 0 at `b`. It is the same as
    twice the overlapping batch means of size `b` less those of size `b / 2`, about the mean of
    all chains. The first window whose outer half is noise gives the autocorrelation time.

    A slow part of small amplitude hides in that noise, so each longer window is tried too. Those
    are noisy, and a verdict takes the worst of many quantities. So they count only by their lower
    confidence bounds.
    """
    correlations, total = _autocorrelations(draws), draws.size
    longest = min(draws.shape[1], total // _LEAST_WINDOWS)
    time, found, length = 0.0, False, float(_SHORTEST)
    while (lags := round(length)) <= longest:
        length *= _GROWTH
        weights = np.minimum(1.0, 2 * (1 - np.arange(lags) / lags))
        estimate = _both_sides(weights * correlations[:lags])
        estimate /= 1 - _both_sides(weights) / total  # the mean comes from the same draws
        if found:
            relative_error = math.sqrt(2 * _both_sides(weights**2) / total)
            time = max(time, estimate / (1 + _ERRORS * relative_error))
        else:
            inner, outer = correlations[: lags // 2], correlations[lags // 2 : lags]
            variance = _both_sides(inner**2) / total  # Bartlett's formula
            time, found = estimate, float(np.mean(outer**2)) <= _NOISE * variance
    return total / time if time > 0 else math.inf


def _autocorrelations(draws: Array) -> Array:
    """Averaged over the chains, and about their common mean, so that disagreement counts."""
    count = draws.shape[1]
    padded = fft.next_fast_len(2 * count, real=True)
    power = np.abs(fft.rfft(draws - draws.mean(), padded)) ** 2
    covariances = fft.irfft(power.mean(axis=0), padded)[:count]
    return covariances / covariances[0]


def _both_sides(terms: Array) -> float:
    """The sum over positive and negative lags."""
    return float(2 * terms.sum() - terms[0])
