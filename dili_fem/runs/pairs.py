"""A fine draw's counterpart on the previous mesh of a coupled study."""

import numpy as np

from dili_fem.bayes.posterior import Posterior, State
from dili_fem.bayes.restriction import Restriction
from dili_fem.errors import SolveError
from dili_fem.parallel.layout import Array
from dili_fem.runs.traces import Rows
from dili_fem.storage.checkpoint import Entry, Reader
from dili_fem.storage.records import Columns, PairsRecord


class Pairs:
    """For each draw `v`, the misfit and the quantities of the `previous` model at `R v`.

    `quantities` has a value of each of that model's. A failed solve gives a row of NaN.
    """

    def __init__(
        self, previous: Posterior, restriction: Restriction, quantities: dict[str, Array]
    ) -> None:
        self._previous, self._restriction = previous, restriction
        self._columns: Columns = [
            ("misfit", []),
            *((k, list(v.shape)) for k, v in quantities.items()),
        ]
        self._width = 1 + sum(value.size for value in quantities.values())
        self._rows: dict[int, Rows] = {}
        self._last: dict[int, State] = {}

    def record(self, chain: int, state: State) -> None:
        rows = self._rows.setdefault(chain, Rows(np.empty((0, self._width))))
        rows.append(rows.array[-1] if self._last.get(chain) is state else self._row(state))
        self._last[chain] = state

    def _row(self, state: State) -> Array:
        try:
            there = self._previous.evaluate(self._restriction.apply(state.v))
            return np.hstack([there.misfit, *self._previous.quantities(there).values()])
        except SolveError:
            return np.full(self._width, np.nan)

    def save(self) -> list[Entry]:
        return [
            Entry(f"pairs_{chain}", PairsRecord(self._columns, rows.array), self._previous.prior)
            for chain, rows in self._rows.items()
        ]

    def restore(self, reader: Reader, chain: int) -> None:
        if reader.has(section := f"pairs_{chain}"):
            self._rows[chain] = Rows(reader.read(section, PairsRecord, self._previous.prior).table)
