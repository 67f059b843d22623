"""Bare loops of DOLFINx and PETSc, which a model's solves are timed against."""

import statistics
import time
from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from benchmarks.launching import TURN


def fastest_loop(form: ufl.Form, bcs: list[fem.DirichletBC], solves: int) -> Callable[[], None]:
    """Assembles, factors once and solves, with the faster of PETSc's Cholesky and MUMPS."""
    loops = [_loop(fem.form(form), bcs, solves, package) for package in ("petsc", "mumps")]
    return min(loops, key=seconds_of)


def _loop(
    form: fem.Form, bcs: list[fem.DirichletBC], solves: int, package: str
) -> Callable[[], None]:
    matrix = petsc.create_matrix(form)
    solver = PETSc.KSP().create(matrix.comm)
    solver.setOperators(matrix)
    solver.setType("preonly")
    solver.pc.setType("cholesky")
    solver.pc.setFactorSolverType(package)
    if package == "petsc":
        solver.pc.setFactorOrdering("nd")
    solution, rhs = matrix.createVecs()
    rhs.set(1.0)

    def once() -> None:
        matrix.zeroEntries()
        petsc.assemble_matrix(matrix, form, bcs=bcs)
        matrix.assemble()
        for _ in range(solves):
            solver.solve(rhs, solution)

    return once


def seconds_of(loop: Callable[[], object]) -> float:
    """The mean over one turn."""
    loop()
    stamps = [time.perf_counter()]
    while stamps[-1] - stamps[0] < TURN:
        loop()
        stamps.append(time.perf_counter())
    return statistics.fmean(np.diff(stamps))
