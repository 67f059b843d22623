"""A prior's sums of inverses, against dense solves."""

import numpy as np
import pytest
from petsc4py import PETSc

import dili_fem as dili
from dili_fem.linalg import inverses, solvers
from dili_fem.linalg.solvers import defaults_in_force

LINE = 2.1 * np.eye(9) - np.eye(9, k=1) - np.eye(9, k=-1)
SCALE = np.random.default_rng(0).uniform(0.1, 10, 81)
DENSE = (np.kron(LINE, np.eye(9)) + np.kron(np.eye(9), LINE)) * np.outer(SCALE, SCALE)
RHS = np.sin(np.arange(81))


def distributed(comm, dense):
    matrix = PETSc.Mat().createAIJ(81, nnz=(5, 5), comm=comm)
    for row in range(*matrix.getOwnershipRange()):
        columns = np.flatnonzero(dense[row]).astype(PETSc.IntType)
        matrix.setValues(row, columns, dense[row, columns])
    matrix.assemble()
    return matrix


@pytest.mark.ranks(1, 3)
def test_sums_of_fewer_and_of_more_terms_than_ranks(comm):
    owned = slice(*distributed(comm, DENSE).getOwnershipRange())
    terms = [DENSE + shift * np.eye(81) for shift in (0, 1, 10, 100)]
    for weights in ([0.5], [0.5, 2], [0.5, 2, 3], [0.5, 2, 3, 7]):
        apply = inverses.inverse_sum(comm, weights, lambda k: distributed(comm, terms[k]), 2)
        dealt = isinstance(getattr(apply, "__self__", None), inverses.WholeFactors)
        assert dealt == (comm.size <= len(weights))
        exact = sum(w * np.linalg.solve(a, RHS) for w, a in zip(weights, terms, strict=False))
        assert apply(RHS[owned]) == pytest.approx(exact[owned], rel=1e-10)


@pytest.mark.ranks(1, 2)
def test_any_petsc_option_for_the_prior_is_honoured(comm, folder):
    matrix, view = distributed(comm, DENSE), folder / "ksp.txt"
    rhs = RHS[slice(*matrix.getOwnershipRange())]
    with defaults_in_force("dili_prior_", {"ksp_view": f":{view}"}):
        inverses.inverse(comm, matrix, 2)(rhs)
    assert comm.rank > 0 or "(dili_prior_)" in view.read_text()


def routes(monkeypatch):
    """Whole factors or substructuring, by the number of terms; then a package; then multigrid."""
    yield [1.0]
    yield [0.25, 0.75]
    for limits in (solvers._REUSED_PLAIN_FACTOR, solvers._REUSED_ANY_FACTOR):
        monkeypatch.setitem(limits, 2, 0)
        yield [1.0]


@pytest.mark.ranks(1, 2)
def test_units_change_nothing_and_a_failed_factorisation_is_refused(comm, monkeypatch):
    monkeypatch.setitem(solvers._COARSEST_GRID, 2, 30)
    owned = slice(*distributed(comm, DENSE).getOwnershipRange())
    couplings = DENSE - np.diag(DENSE.diagonal())
    floating = couplings - np.diag(couplings.sum(axis=1))
    broken = DENSE.copy()
    broken[80, 80] = np.nan  # on the last rank only

    def inverse(dense, weights):
        return inverses.inverse_sum(comm, weights, lambda _: distributed(comm, dense), 2)

    for weights in routes(monkeypatch):
        for unit in (1e-40, 1.0, 1e30):
            solution = inverse(unit * DENSE, weights)(unit * RHS[owned])
            assert solution == pytest.approx(np.linalg.solve(DENSE, RHS)[owned], abs=1e-7)
            for bad in (floating, broken):
                with pytest.raises(dili.InputError, match="cannot be factored"):
                    inverse(unit * bad, weights)
