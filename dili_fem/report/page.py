"""`report.html` and `overview.png`."""

import base64
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from dili_fem.diagnostics.summary import R_HAT_LIMIT
from dili_fem.report import wording
from dili_fem.runs.options import UNLIMITED
from dili_fem.storage.folder import REPORT, replacing
from dili_fem.storage.record import Record


def write_report(record: Record, summary: dict[str, Any]) -> None:
    # Matplotlib takes half a second to import, which only the rank that draws should pay.
    from dili_fem.report.canvas import png
    from dili_fem.report.gallery import Gallery

    gallery = Gallery(record, summary)
    environment = Environment(
        loader=PackageLoader("dili_fem.report", "templates"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "number": wording.number,
        "duration": wording.duration,
        "encoded": lambda panel: base64.b64encode(png(panel.pixels)).decode(),
    }
    verdict, _ = wording.headline(summary)
    page = environment.get_template("report.html").render(
        summary=summary,
        gallery=gallery,
        title=wording.name_with_settings(summary["model"], record.description["given"]),
        verdict=verdict,
        tables=wording.quantity_tables(summary),
        phases=wording.phases(summary),
        activities=wording.activities(summary),
        options={k: v for k, v in record.options.items() if v is not None and v != UNLIMITED},
        sliced=any(field.grid.cell_type.endswith("hedron") for field in record.fields),
        r_hat_limit=R_HAT_LIMIT,
    )
    with replacing(record.folder / REPORT) as file:
        file.write(page.encode(errors="replace"))
    gallery.write_overview()
