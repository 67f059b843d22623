"""Which phases a run has."""

from dili_fem.parallel.layout import Array
from dili_fem.runs.phase import Phase, Work
from dili_fem.runs.phases.map_point import MapPoint
from dili_fem.runs.phases.sampling import Sampling
from dili_fem.runs.phases.start import Start
from dili_fem.runs.phases.warmup import Warmup


def phases(work: Work, quantities: dict[str, Array], new_end: bool) -> list[Phase]:
    found = MapPoint(work, work.posterior)
    warmup = Warmup(work, found)
    return [found, Start(), warmup, Sampling(work, warmup, quantities, new_end)]
