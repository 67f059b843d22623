"""All the pictures of one run, and the overview that is made of the best of them."""

from typing import Any

from dili_fem.parallel.layout import Array
from dili_fem.report import canvas, fields, fit, mixing, subspace
from dili_fem.report.canvas import Panel
from dili_fem.report.sketch import autocorrelation, sensor_places, thinned
from dili_fem.report.wording import headline, name_with_settings
from dili_fem.storage.folder import OVERVIEW
from dili_fem.storage.record import Record

_TRACES = 5
_LIS_FUNCTIONS = 3


class Gallery:
    """Lists of panels by topic. A list is empty if the run has not come that far."""

    @canvas.styled()
    def __init__(self, record: Record, summary: dict[str, Any]) -> None:
        self._record, self._summary = record, summary
        self.sensors = sensor_places(record)
        self._by_field = [fields.field_panels(field, self.sensors) for field in record.fields]
        self.fields = [panel for panels in self._by_field for panel in panels]
        self.curves = fit.curve_panels(record)
        self.data, self.coverage = fit.data_panels(record)

        traced = _traced(record, summary)
        self.traces = [
            mixing.trace_panel(thinned(draws), f"Trace of {name}") for name, draws in traced.items()
        ]
        lines = {name: autocorrelation(draws) for name, draws in traced.items()}
        self.correlations: list[Panel] = []
        if lines := {name: line for name, line in lines.items() if len(line[0])}:
            self.correlations = [
                mixing.autocorrelation_panel(lines.items(), "Autocorrelation", "draws")
            ]
        if len(record.mode_correlations):
            self.correlations.append(mixing.modes_panel([("", record.mode_correlations)]))

        lis = summary.get("lis", {})
        spectra = {"at the MAP point": (summary["map"] or {}).get("eigenvalues", [])}
        if lis.get("history"):
            spectra["posterior average"] = lis["eigenvalues"]
        self.spectrum = subspace.spectrum_panels(spectra)
        self.growth = subspace.growth_panels({"": lis.get("history", [])})
        self.basis = [
            panel
            for field in record.fields
            for panel in fields.basis_panels(field, self.sensors, field.name, _LIS_FUNCTIONS)
        ]

    @canvas.styled()
    def write_overview(self) -> None:
        summary = self._summary
        estimates = [*self.curves[:1], *(p for panels in self._by_field for p in panels[:2])]
        first = [*estimates[:4], *self.data[:1], *self.traces[:1], *self.spectrum]
        panels = [*first, *self.correlations[:1], *self.basis, *self.data[1:]][:6]
        verdict, facts = headline(summary)
        colour = canvas.GREEN if summary.get("converged") else canvas.RED
        canvas.write_sheet(
            self._record.folder / OVERVIEW,
            panels,
            name_with_settings(summary["model"], self._record.description["given"]),
            f"{verdict}. {facts}",
            canvas.GREY if "converged" not in summary else colour,
        )


def _traced(record: Record, summary: dict[str, Any]) -> dict[str, Array]:
    """The OMF, the misfit, the slowest entry of the slowest quantities, and a field's value."""
    if not record.count:
        return {}
    found = []
    for name, draws in record.quantities.items():
        entries = {name: draws}
        if draws.ndim == 3:
            entries = {f"{name}[{k}]": draws[..., k] for k in range(draws.shape[2])}
        ess = {key: summary["quantities"][key]["ess"] or float("inf") for key in entries}
        if entries:
            slowest = min(ess, key=ess.__getitem__)
            place = {"omf": -2, "misfit": -1}.get(name, ess[slowest])
            found.append((place, slowest, entries[slowest]))
    chosen = {name: draws for _, name, draws in sorted(found, key=lambda row: row[0])[:_TRACES]}
    values = record.draws["field_values"]
    if len(chosen) < _TRACES:
        chosen["one value of the field"] = values[..., values.shape[2] // 2]
    return chosen
