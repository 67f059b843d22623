"""UFL forward models, sensors, priors on function spaces and meshes: the only user of DOLFINx."""

from dili_fem.preflight import require_dolfinx

require_dolfinx()
