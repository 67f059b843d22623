"""What a prior really is on its mesh, beside what was asked for."""

from dataclasses import dataclass
from typing import Protocol


@dataclass(frozen=True)
class PriorAudit:
    """One field's deviation and correlation length: as requested, and as typical on the mesh.

    Of several lengths, these are the longest. `warning` has the figures and the remedy.
    """

    component: int | None  # of a vector field
    requested_sd: float
    sd: float
    requested_length: float
    length: float
    warning: str | None


class Audited(Protocol):
    """A prior with a requested deviation and correlation length."""

    def audit(self) -> list[PriorAudit]:
        """An entry for each component, the same on all ranks and for any partition. Collective."""
