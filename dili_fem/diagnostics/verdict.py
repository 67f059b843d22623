"""The verdict: whether the draws are an answer yet."""

import math

from dili_fem.diagnostics.places import place_of
from dili_fem.storage.record import Record

R_HAT_LIMIT = 1.05
# Of the bulk's ESS, for the tails: a chain whose draws are antithetic repeats its extremes.
TAIL_SHARE = 0.5
_ESS_A_CHAIN, _LEAST_ESS = 50, 100

type Row = dict[str, float]


def needed_ess(chains: int) -> int:
    return max(_LEAST_ESS, _ESS_A_CHAIN * chains)


def doubt(
    record: Record, quantities: dict[str, Row], field: list[Row], of_modes: str | None = None
) -> str | None:
    """Why the draws are not yet an answer, and what to do; None if they are."""
    if "omf" not in quantities or math.isnan(quantities["omf"]["ess"]):
        advice = "Continue with `dili resume`, with --draws if the run has finished."
        if record.count > 100:
            return "Not converged: the chains do not move. Test the model with `dili check`."
        return f"Not converged: {record.count} draws a chain are too few to judge. {advice}"
    rows: list[tuple[str | int, Row]] = [*quantities.items(), *enumerate(field)]
    known = [(name, row) for name, row in rows if not math.isnan(row["ess"])]

    def worst(key: str, sign: int) -> tuple[float, str]:
        """NaN is the worst R-hat, and the best ESS."""
        name, row = min(known, key=lambda item: sign * _or_infinite(item[1][key]))
        return _or_infinite(row[key]), name if isinstance(name, str) else place_of(record, name)

    faults, needed = [of_modes] if of_modes else [], needed_ess(len(record.chains))
    r_hat, name = worst("r_hat", -1)
    if r_hat >= R_HAT_LIMIT:
        faults.append(f"R-hat is {r_hat:.3f} for {name} (it should be below {R_HAT_LIMIT})")
    shortfall = 1.0
    for key, title, least in (
        ("ess", "ESS", needed),
        ("ess_tail", "ESS of the tails", math.ceil(TAIL_SHARE * needed)),
    ):
        ess, name = worst(key, 1)
        if ess < least:
            faults.append(f"the {title} is {int(ess)} for {name} (it should be at least {least})")
            shortfall = max(shortfall, least / ess)
    if not faults:
        return None
    draws = float(f"{record.count * min(2 * shortfall, 50):.1e}")
    return (
        f"Not converged: {', and '.join(faults)}. Extend the run with `dili resume DIR --draws "
        f"{draws:.0f}`. If R-hat stays high, run again with a longer --warmup."
    )


def _or_infinite(value: float) -> float:
    return math.inf if math.isnan(value) else value
