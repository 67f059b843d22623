"""Checks on the numbers that users pass."""

import numpy as np
from numpy.typing import ArrayLike

from dili_fem.bayes.protocols import Prior
from dili_fem.errors import InputError
from dili_fem.parallel.layout import Array


def finite(name: str, values: ArrayLike | None, size: int | None = None) -> Array:
    """The values as floats; with `size`, a vector of that length, which one number may fill."""
    if values is None:
        raise InputError(f"{name} is missing.")
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numeric, not {values!r}.") from None
    _refuse(name, array, ~np.isfinite(array), "finite")
    if size is None:
        return array
    if array.shape not in ((), (1,), (size,)):
        raise InputError(f"{name} must be one number or {size}, but has shape {array.shape}.")
    return np.broadcast_to(array, size).copy()


def positive(name: str, values: ArrayLike | None, size: int | None = None) -> Array:
    """As `finite`, for values above zero."""
    array = finite(name, values)
    _refuse(name, array, array <= 0, "positive")
    return finite(name, array, size)


def cholesky(name: str, values: ArrayLike, size: int) -> Array:
    """The lower Cholesky factor of a symmetric positive definite matrix."""
    matrix = finite(name, values)
    if matrix.shape != (size, size):
        raise InputError(f"{name} must be a {size} × {size} matrix, but has shape {matrix.shape}.")
    if np.abs(matrix - matrix.T).max() > 1e-10 * np.abs(matrix).max():
        raise InputError(f"{name} is not symmetric.")
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise InputError(f"{name} is not positive definite.") from None


def coarser_version[T: Prior](fine: T, coarse: Prior) -> T:
    """`coarse`, if it is a prior of the kind of `fine`, with no more unknowns."""
    if not isinstance(coarse, type(fine)):
        raise InputError(
            f"A {type(fine).__name__} cannot share its noise with a {type(coarse).__name__}. "
            "Use one kind of prior on all meshes."
        )
    if coarse.white.size > fine.white.size:
        raise InputError(
            f"The coarse prior is the finer one: it has {coarse.white.size:,} unknowns, "
            f"against {fine.white.size:,}."
        )
    return coarse


def _refuse(name: str, array: Array, wrong: np.ndarray, rule: str) -> None:
    if wrong.any():
        first = int(np.flatnonzero(wrong)[0])
        where = f"entry {first} is" if array.size > 1 else "it is"
        raise InputError(f"{name} must be {rule}, but {where} {array.flat[first]:g}.")
