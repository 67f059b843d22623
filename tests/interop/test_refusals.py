"""Models that the adapter must handle apart, or refuse with a reason."""

import numpy as np
import pytest
from petsc4py import PETSc

import dili_fem as dili


@pytest.fixture
def model(comm):
    pytest.importorskip("dolfinx")
    from interop.stand_in_model import Model

    return Model(comm, 4)


def test_an_object_that_is_no_model():
    with pytest.raises(dili.InputError, match=r"dict is no hIPPYlib Model: it has no .*solveFwd"):
        dili.from_hippylib({})


def test_a_forward_solve_that_does_nothing(model):
    model.solveFwd = lambda out, x: None
    with pytest.raises(dili.InputError, match="is_fwd_linear=True"):
        dili.from_hippylib(model)


def test_a_regularisation_is_no_prior(model):
    del model.prior.mean
    with pytest.raises(dili.InputError, match="needs a Gaussian prior"):
        dili.from_hippylib(model)


def test_a_prior_that_is_not_gaussian(model):
    def cubic(m, out):
        out.array[:] = (m.array - model.prior.mean.array) ** 3

    model.prior.grad = cubic
    with pytest.raises(dili.InputError, match="Prior is not supported"):
        dili.from_hippylib(model)


def test_a_prior_whose_matrices_mislead_is_read_from_its_gradient(model):
    def white(m, out):
        out.array[:] = 4 * (m.array - model.prior.mean.array)

    model.prior.grad = white
    prior, v = dili.from_hippylib(model).prior, np.arange(25.0)
    assert prior.apply(prior.apply_transpose(v)) == pytest.approx(v / 4)


def test_a_failure_at_the_mean_is_told_in_one_line(model):
    model.prior.mean.array[:] = 5
    with pytest.raises(dili.InputError, match=r"Unable to solve\. Reason: It diverged\.$"):
        dili.check(dili.from_hippylib(model))


@pytest.mark.parametrize(
    ("error", "rejected"),
    [
        (RuntimeError("Newton solver did not converge because maximum iterations reached"), True),
        (RuntimeError("*** Reason:  Solution failed to converge in 0 iterations"), True),
        (RuntimeError("*** Reason:  PETSc error code is: 71 (Zero pivot in LU)."), True),
        (RuntimeError("Factor is exactly singular"), True),
        (PETSc.Error(91), True),
        (type("ModelConvergenceError", (Exception,), {})(), True),
        (RuntimeError("*** Reason:  PETSc error code is: 55 (Out of memory)."), False),
        (RuntimeError("dictionary changed size during iteration"), False),
        (RuntimeError("Failed JIT compilation of form"), False),
        (PETSc.Error(60), False),
    ],
    ids=lambda value: type(value).__name__,
)
def test_only_a_failed_solve_rejects_a_proposal(model, error, rejected):
    def fail(*arguments):
        raise error

    problem = dili.from_hippylib(model)
    model.solveFwd = fail
    with pytest.raises(dili.SolveError if rejected else type(error)):
        problem.misfit.value(problem.prior.mean)


def test_an_old_dolfinx_is_refused(model, monkeypatch):
    monkeypatch.setattr("dolfinx.__version__", "0.8.0")
    with pytest.raises(dili.RunError, match=r"0\.8\.0 is too old"):
        dili.from_hippylib(model)


def test_a_missing_method_is_no_failed_solve(model):
    def missing(*arguments):
        raise NotImplementedError

    model.applyWuu = missing
    with pytest.raises(NotImplementedError):
        dili.check(dili.from_hippylib(model))
