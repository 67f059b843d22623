"""The tutorial's notebook runs, and so does the README's model."""

import ast
import json
import re

import pytest

import dili_fem as dili
from support import ROOT

pytest.importorskip("dolfinx")


def shown_by(source, namespace):
    """Runs a cell as a kernel does, and returns the value of its last line."""
    *statements, last = ast.parse(source).body
    if not isinstance(last, ast.Expr):
        statements, last = [*statements, last], ast.parse("None").body[0]
    exec(compile(ast.Module(statements, []), "cell", "exec"), namespace)
    return eval(compile(ast.Expression(last.value), "cell", "eval"), namespace)


def test_the_notebook_goes_from_simulated_data_to_a_prediction(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cells, names = json.loads((ROOT / "demos/tutorial.ipynb").read_text())["cells"], {}
    shown = [shown_by("".join(c["source"]), names) for c in cells if c["cell_type"] == "code"]
    pictures = [item._repr_png_() for item in shown if hasattr(item, "_repr_png_")]
    tables = [item._repr_html_() for item in shown if hasattr(item, "summary")]
    assert [picture[1:4] for picture in pictures] == [b"PNG"] * 3
    assert "Converged" in tables[0] and "<th>temperature</th>" in tables[1]

    # The same truth, with the new loss, must lie within the prediction.
    settings = {"n": 32, "loss": 1.0}
    true = dili.simulate(names["build"], settings=settings, out="again").quantities["temperature"]
    row = names["warm"].summary["quantities"]["temperature"]
    assert abs(row["mean"] - true) < 3 * row["sd"] < 0.2 * true


def test_the_readme_has_a_whole_model(tmp_path):
    (model,) = re.findall(r"^```python\n(.*?)^```", (ROOT / "README.md").read_text(), re.S | re.M)
    assert len(model.splitlines()) <= 24
    (tmp_path / "plate.py").write_text(model)
    summary = dili.sample(tmp_path / "plate.py", warmup=20, draws=20, progress=False).summary
    assert summary["map"]["misfit"] < 3 and summary["quantities"]["power"]["sd"] > 0
