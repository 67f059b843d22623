"""The true unknowns behind synthetic data, in a simulation's folder or in a run's."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

import h5py

from dili_fem.parallel.layout import Array
from dili_fem.storage.derived import read_fields, store_fields
from dili_fem.storage.folder import GIVEN_TRUTH, reading_hdf5
from dili_fem.storage.record import Field
from dili_fem.storage.sections import read_whole, store_whole

TRUTH = "truth.h5"  # of a simulation


@dataclass
class _TruthRecord:
    fields: int
    quantities: dict[str, float]
    data: Array | None = None


@dataclass(frozen=True)
class Truth:
    """Each field has the values "truth". The quantities include the unknown numbers."""

    fields: list[Field]
    quantities: dict[str, float]  # a vector's under NAME[0], NAME[1], ...
    data: Array | None = None  # that were simulated from it

    def store(self, file: h5py.File) -> None:
        store_whole(file, "truth", _TruthRecord(len(self.fields), self.quantities, self.data))
        store_fields(file, self.fields)

    @classmethod
    def read(cls, path: Path) -> Self:
        with reading_hdf5(path) as file:
            stored = read_whole(file, "truth", _TruthRecord)
            return cls(read_fields(file, stored.fields), stored.quantities, stored.data)


def given_truth(folder: Path) -> Truth | None:
    return Truth.read(folder / GIVEN_TRUTH) if (folder / GIVEN_TRUTH).exists() else None
