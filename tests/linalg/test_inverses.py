"""A prior's sums of inverses, against dense solves."""

import numpy as np
import pytest
from petsc4py import PETSc

from dili_fem.linalg import inverses, substructure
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


def refusing(factor, count):
    raise PETSc.Error(56)


@pytest.mark.ranks(2)
def test_substructuring_solves_however_petsc_stores_its_factor(comm, monkeypatch):
    matrix, read = distributed(comm, DENSE), substructure._stored_corner
    owned = slice(*matrix.getOwnershipRange())
    made = []

    def recorded(*arguments):
        made.append(substructure.Substructured(*arguments))
        return made[-1]

    monkeypatch.setattr(inverses, "Substructured", recorded)
    for corner in (read, lambda factor, count: read(factor, count).T, refusing):
        monkeypatch.setattr(substructure, "_stored_corner", corner)
        solve = inverses.inverse(comm, matrix, 2)
        solver = made.pop()  # substructuring is what one term on two ranks gets
        assert solve(RHS[owned]) == pytest.approx(np.linalg.solve(DENSE, RHS)[owned])
    # With this PETSc the shortcut holds; without it, setting up takes a sweep an interface row.
    assert read(solver._factor, len(solver._trailing)) == pytest.approx(solver._trailing)
