"""A run's errors against a known truth."""

from typing import Any

import numpy as np

from dili_fem.diagnostics.estimates import scalars
from dili_fem.parallel.layout import Array
from dili_fem.storage.record import Field, Record
from dili_fem.storage.truth import Truth

_Z_90 = 1.6448536269514722  # a normal's central 90% interval, in deviations


def doubts(truth: Truth, values: Array | None) -> list[str]:
    """A warning, if the data are not all among those that were simulated from the truth."""
    if truth.data is None or values is None or np.isin(values, truth.data).all():
        return []
    return [
        "The model's data are not those that were simulated from this truth, so the errors "
        "against it may mean nothing. Give the simulation's data with `--set data=DIR/data.csv`."
    ]


def with_truth(record: Record, truth: Truth | None) -> list[Field]:
    """The run's fields, each with its `truth` and its estimate's `error` if those are known."""
    if truth is None or not record.mode:
        return record.fields
    fields = []
    for field, true in zip(record.fields, truth.fields, strict=True):
        error = field.values.get("mean", field.values["map"]) - true.values["truth"]
        fields.append(Field(field.name, field.grid, field.values | true.values | {"error": error}))
    return fields


def errors(record: Record, truth: Truth) -> dict[str, Any]:
    """`truth` in the summary: the errors, and whether the central 90% intervals cover them."""
    fields = {}
    for field in with_truth(record, truth) if record.mode else []:
        error, sd = field.values["error"], field.values.get("sd", field.values.get("laplace_sd"))
        fields[field.name] = {
            "rms_error": np.sqrt(np.mean(error**2)),
            "rms_sd": None if sd is None else np.sqrt(np.mean(sd**2)),
            "coverage": None if sd is None else np.mean(np.abs(error) <= _Z_90 * sd),
        }
    quantities = {}
    for name, draws in scalars(record.quantities).items():
        if (true := truth.quantities.get(name)) is not None:
            with np.errstate(invalid="ignore"):
                low, high = np.quantile(draws, [0.05, 0.95])
                row = {"true": true, "error": draws.mean() - true, "low": low, "high": high}
            quantities[name] = row | {"covered": bool(low <= true <= high)}
    return {"fields": fields, "quantities": quantities}
