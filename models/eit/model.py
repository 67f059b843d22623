"""Electrical impedance tomography of a water tank, by the complete electrode model.

The state is the potential u and the 32 electrodes' potentials. The unknown m is a level set: below
-LEVEL there is an insulator, and above LEVEL a conductor. The tank with water alone gives the
water's conductivity, and what the model misses there is taken out of the data.
"""

from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import tank
from basix.ufl import real_element
from dolfinx.fem import Constant, Function, functionspace
from ufl import Form, dot, dx, exp, grad, inner

import dili_fem as dili

HERE = Path(__file__).parent
LEVEL, BLUR, CONTRAST = 1.2, 0.4, 3.0  # an object changes ln(conductivity) by CONTRAST
CONTACT = 1e-5  # an electrode's impedance, as the depth of water that has the same, in m


def steps(m: Any) -> tuple[Any, Any]:
    """From 0 in water to 1 in an insulator, and in a conductor."""
    rising, offset = exp(2 * m / BLUR), np.exp(2 * LEVEL / BLUR)  # as tanh's, but far quicker
    return 1 / (1 + offset * rising), 1 / (1 + offset / rising)


def build(
    comm: MPI.Comm,
    data: Path = HERE / "target.csv",  # columns pattern, pair, value; rows may be left out
    empty: Path = HERE / "empty.csv",  # the same, with water alone
    currents: Path = HERE / "currents.csv",  # columns pattern, source, sink, current
    n: int = 4,  # edges on an electrode
    noise: float = 0.004,  # the sd of a voltage is an unknown factor times: this, plus ...
    relative_noise: float = 0.01,  # ... this share of its value with water alone
    prior_length: float = 0.04,
) -> dili.Problem:
    rows, measured, reference = tank.read_measurements(data, empty)
    basis, combine = tank.superposition(tank.read_currents(currents), rows)
    mesh = tank.disc(comm, n)
    domain = dili.Domain.from_mesh(mesh)
    V, ds = functionspace(mesh, ("P", 1)), domain.ds("boundary")(degree=2)
    R = functionspace(mesh, real_element("triangle", (tank.ELECTRODES,)))
    under = Function(functionspace(domain.submesh("boundary")[0], ("DG", 0, R.value_shape)))
    under.interpolate(tank.touching)
    water, area = Constant(mesh, 1.0), np.pi * tank.RADIUS**2

    def residual(state: Any, m: Any, test: Any) -> Form:
        (u, volts), (p, q), (insulator, conductor) = state, test, steps(m)
        bulk = exp(CONTRAST * (conductor - insulator)) * inner(grad(u), grad(p))
        contact = dot(under, under) * (u - dot(under, volts)) * (p - dot(under, q))
        ground = under[0] * volts[0] * q[0]  # no current takes this way, as they sum to zero
        return water * bulk * dx(degree=1) + water / CONTACT * (contact + ground) * ds

    observe = dili.PointSensors(tank.CENTRES, component=1 + np.arange(tank.ELECTRODES))
    experiments = [dili.Experiment(observe, tank.driving(into)) for into in basis]
    forward = dili.SteadyPDE([V, R], V, residual, experiments=experiments, combine=combine)
    forward.sensor_labels = [f"pattern {pattern:g}, pair {pair + 1}" for pattern, pair in rows]
    prior = dili.MaternPrior(V, sd=1.0, length=prior_length)
    unit = forward.solve(prior.mean)
    water.value = tank.conductivity(unit, reference)
    corrected = measured - reference + unit / water.value
    sd = dili.Unknown(0.2, 5.0) * (noise + relative_noise * np.abs(reference))
    return dili.Problem(
        prior,
        forward,
        dili.GaussianNoise(corrected, sd=sd),
        quantities={
            "insulating_share": lambda state, m: steps(m)[0] / area * dx(degree=1),
            "conducting_share": lambda state, m: steps(m)[1] / area * dx(degree=1),
        },
        fields={"material": lambda state, m: dili.materials(m, [-LEVEL, LEVEL])},
    )
