"""What a run stores of its unknown scales, besides their draws."""

from dataclasses import dataclass

from dili_fem.parallel.layout import Array


@dataclass
class AnchorRecord:
    values: Array  # of the held scales, at which the MAP point is found
    directions: Array  # in which their logarithms are moved
    rounds: int = 0
    settled: bool = False
