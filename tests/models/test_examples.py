"""The bundled examples: each builds from a copy, fits its data, and covers its synthetic truth."""

import numpy as np
import pytest
from models.truths import assert_covers, assert_fits, script
from numpy.testing import assert_allclose

import dili_fem as dili
from dili_fem.jobs.models import Model
from dili_fem.jobs.templates import copy_model
from support import SEED, shared

FINER = {  # the settings that each one's make_data.py uses
    "groundwater": {"refine": 2},
    "nonlinear": {"n": 56},
    "advection": {"n": 72, "steps": 60},
    "elasticity": {"n": 12},
}


@pytest.mark.parametrize("name", FINER)
def test_a_copy_passes_its_checks_and_fits_its_data(name, comm, folder):
    copy_model(name, folder / "copy")
    problem = Model.of(folder / "copy").build(comm)
    assert [finding for finding in dili.check(problem) if not finding.passed] == []
    assert_fits(dili.find_map(problem, progress=False).summary, len(problem.likelihood.values))


@pytest.mark.long
@pytest.mark.parametrize("name", FINER)
def test_a_default_run_covers_the_truth(name, comm):
    truth, fine = script(name)["truth"], Model.of(name, FINER[name]).build(comm)
    m = truth(fine.prior.space.tabulate_dof_coordinates().T)
    fine.forward.solve(m)
    quantities = {key: quantity(m) for key, quantity in fine.quantities.items()}
    assert_covers(dili.sample(name, seed=SEED, progress=False), truth, quantities)


def groundwater(comm, folder, points, **settings):
    header = ",".join([*"xyz"[: len(points[0])], "value"])
    np.savetxt(folder / "h.csv", [[*p, 0.5] for p in points], "%g", ",", header=header)
    return Model.of("groundwater", {"data": folder / "h.csv", **settings}).build(comm)


def test_groundwater_in_a_uniform_block(comm, folder):
    points, mesh = [[0.25, 0.5, 0.5], [0.6, 0.1, 1.0]], dili.example_mesh("block.msh")
    problem = groundwater(comm, folder, points, mesh=mesh, fixed=" 1: 5, right:-3", prior_mean=2)
    assert_allclose(problem.forward.solve(problem.prior.mean), [3.0, 0.2])
    assert_allclose(problem.quantities["outflow"](problem.prior.mean), 8 * np.exp(2))
    assert_allclose(problem.quantities["mean_log_conductivity"](problem.prior.mean), 2)


@pytest.mark.parametrize(
    ("mesh", "point", "settings"),
    [
        ("square.msh", [0.4, 0.4], {"fixed": "left:1,right:0", "refine": 1}),
        ("internal.msh", [0.2, 0.3], {"fixed": "left:1,internal:0"}),
        ("ex28.msh", [1.0, 0.1], {"fixed": "left:1,right:0"}),
        ("box.msh", [0.4, 0.4, 0.4], {"fixed": "front:1,back:0"}),
        ("quadratic_tri.msh", [0.1, 0.1], {"fixed": "boundary:0", "recharge": 1}),
        pytest.param(
            "quadratic_sphere_tet.msh",
            [0.1, 0.1, 0.1],
            {"fixed": "boundary:0", "recharge": 1},
            marks=pytest.mark.long,
        ),
    ],
)
def test_groundwater_on_other_meshes(mesh, point, settings, comm, folder):
    problem = groundwater(comm, folder, [point], mesh=shared(f"meshes/{mesh}"), **settings)
    assert [finding for finding in dili.check(problem) if not finding.passed] == []


@pytest.mark.parametrize(
    ("fixed", "message"),
    [
        ("", "not BOUNDARY:HEAD"),
        ("left=1,right=0", "'left=1' is not BOUNDARY:HEAD"),
        ("left:1,5,right:0", "'5' is not BOUNDARY:HEAD"),
        ("left:nan,right:0", "'left:nan' is not BOUNDARY:HEAD"),
        ("left:1;right:0", "'left:1;right:0' is not BOUNDARY:HEAD"),
        ("left:1,left:0", "'left' twice"),
        ("lft:1,right:0", "Did you mean 'left'"),
    ],
)
def test_groundwater_refuses_malformed_heads(fixed, message, comm):
    with pytest.raises(dili.InputError, match=message):
        Model.of("groundwater", {"fixed": fixed}).build(comm)


def test_groundwater_warns_if_nothing_flows(comm, capsys):
    Model.of("groundwater", {"fixed": "left:1"}).build(comm)
    assert "no water flows" in capsys.readouterr().err
