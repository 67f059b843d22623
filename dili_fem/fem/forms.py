"""UFL forms, compiled once and with one quadrature rule for all their derivatives."""

import sys
from functools import singledispatchmethod
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, jit
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.classes import Condition, MaxValue, MinValue
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from dili_fem.errors import InputError
from dili_fem.parallel.failures import on_root
from dili_fem.parallel.garbage import sweep_now_and_then
from dili_fem.preflight import require_compiler


def checked(name: str, form: Any, arguments: int) -> ufl.Form:
    """A user's form, with the quadrature degree of each integral fixed.

    UFL would otherwise estimate a higher degree for a derivative than for the form itself, and
    the gradient would not be that of the discrete problem.
    """
    if not isinstance(form, ufl.Form):
        raise InputError(
            f"{name} must give a UFL form, not a {type(form).__name__}. Is `* dx` missing?"
        )
    form = expand_derivatives(form)
    if not _is_linear_in(form, arguments):
        rule = "be linear in the test function p" if arguments else "hold no test or trial function"
        raise InputError(f"{name} must {rule}.")
    integrals = []
    for integral in form.integrals():
        metadata = {"quadrature_degree": estimate_total_polynomial_degree(integral)}
        integrals.append(integral.reconstruct(metadata=metadata | integral.metadata()))
    return ufl.Form(integrals)


def _is_linear_in(form: ufl.Form, count: int) -> bool:
    """Whether the form has this many arguments, and is linear in each."""
    try:
        check_form_arity(remove_complex_nodes(form), form.arguments())
    except ArityMismatch:
        return False
    return len(form.arguments()) == count


def simplified(form: ufl.Form | None) -> ufl.Form | None:
    """The form with its derivatives worked out, or None if it vanishes."""
    if not isinstance(form, ufl.Form) or form.empty():
        return None
    form = expand_derivatives(form)
    return form if isinstance(form, ufl.Form) and not form.empty() else None


def derivative(form: ufl.Form | None, function: Any, direction: Any = None) -> ufl.Form | None:
    if not depends(form, function):
        return None
    return simplified(ufl.derivative(form, function, direction))


def depends(form: ufl.Form | None, *terms: Any) -> bool:
    """Whether any of these functions or constants appears in the form."""
    present = () if form is None else (*form.coefficients(), *form.constants())
    return any(term is other for term in terms for other in present)


def is_own_adjoint(form: ufl.Form) -> bool:
    """True proves that a bilinear form is symmetric at any coefficients; False proves nothing."""
    form = remove_complex_nodes(form)
    return form.signature() == remove_complex_nodes(ufl.adjoint(form)).signature()


def switches(form: ufl.Form, *terms: Any) -> bool:
    """Whether a condition, a maximum or a minimum in the form holds any of these functions."""
    return any(
        terminal is term
        for integral in form.integrals()
        for node in unique_pre_traversal(integral.integrand())
        if isinstance(node, Condition | MaxValue | MinValue)
        for terminal in traverse_unique_terminals(node)
        for term in terms
    )


def compiled(form: ufl.Form | None) -> fem.Form | None:
    if form is None:
        return None
    domain = form.ufl_domains()[0]
    comm = domain.ufl_cargo().comm
    sweep_now_and_then(comm, domain)
    on_root(comm, lambda: _fill_cache(form))
    return fem.form(form)


def _fill_cache(form: ufl.Form) -> None:
    """DOLFINx would tell the other ranks that the compilation failed, but not why."""
    try:
        jit.ffcx_jit(MPI.COMM_SELF, form, {"scalar_type": np.float64})
    except Exception:
        require_compiler()
        raise


def _let_go_of_meshes() -> None:
    """Python 3.13.0 to 3.13.2 keep every object whose `singledispatchmethod` was ever called.

    UFL's rules for derivatives are such objects. They hold the form, and so its mesh and the
    mesh's communicators, of which MPI has about 2,000.
    """
    modules = [module for name, module in sys.modules.items() if name.startswith("ufl.")]
    classes = [item for m in modules for item in vars(m).values() if isinstance(item, type)]
    for method in (member for kind in classes for member in vars(kind).values()):
        if isinstance(method, singledispatchmethod) and "_method_cache" in vars(method):
            vars(method)["_method_cache"] = None


_let_go_of_meshes()
