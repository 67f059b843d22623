"""The manual's code runs, its links lead somewhere, and its reference is whole."""

import re
import sys
from dataclasses import fields

import pytest

import dili_fem as dili
from dili_fem.runs.options import Options
from support import ROOT, launch

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
ELSEWHERE = ("hippylib.md", "tutorial.md")  # run by tests/interop, and block by block below


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if blocks(p, "python") and p.name not in ELSEWHERE],
    ids=lambda p: p.name,
)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for table in blocks(page, "csv"):
        (tmp_path / "plate").mkdir()
        (tmp_path / "plate/temperatures.csv").write_text(table)
    (tmp_path / "heads.csv").write_text("x,y,value\n0.5,0.5,1\n")
    (tmp_path / "wells.csv").write_text("well,x_m,y_m\nA,0,0\n")
    namespace = {"__file__": str(tmp_path / "plate/model.py")}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), namespace)


def test_each_block_of_the_tutorial_runs_alone(tmp_path):
    page = ROOT / "docs/tutorial.md"
    model, *scripts = blocks(page, "python")
    (tmp_path / "plate").mkdir()
    (tmp_path / "plate/temperatures.csv").write_text(blocks(page, "csv")[0])
    (tmp_path / "plate/model.py").write_text(model)
    for arguments in (["plate/model.py"], *(["-c", script] for script in scripts)):
        done = launch([sys.executable, *arguments], cwd=tmp_path)
        assert done.returncode == 0, done.stderr
    assert (tmp_path / "out/plate-from-python/summary.json").exists()


def test_links_lead_to_files_and_headings():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
            file = page.parent / target if target else page
            assert file.exists(), (page.name, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE)
                assert anchor in [
                    re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings
                ], (page.name, anchor)


def test_the_reference_has_every_public_name_and_flag():
    text = (ROOT / "docs/reference.md").read_text()
    for name in dili.__all__:
        assert getattr(dili, name)
        assert re.search(rf"`{name}[`(]", text), name
    for option in fields(Options):
        assert f"`--{option.name.replace('_', '-')}" in text
