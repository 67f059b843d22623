"""Folders of every released format open and resume."""

import shutil

import h5py
import pytest

import dili_fem as dili
from support import ROOT, read_summary


def test_a_stored_folder_of_format_1_opens_and_resumes(tmp_path):
    folder = shutil.copytree(ROOT / "tests/runs/format1", tmp_path / "run")
    stored, result = read_summary(folder), dili.load(folder)
    before, now = (summary["quantities"]["misfit"] for summary in (stored, result.summary))
    for key in ("mean", "sd", "r_hat"):
        assert now[key] == pytest.approx(before[key])
    assert len(result.field("sd").x.array) == stored["unknowns"]
    extended = dili.resume(folder, draws=stored["draws"] + 5, progress=False)
    assert extended.data.posterior["omf"][:, :-5].equals(result.data.posterior["omf"])


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_checkpoint_that_h5py_has_open_is_read(tmp_path, mode):
    folder = shutil.copytree(ROOT / "tests/runs/format1", tmp_path / "run")
    with h5py.File(folder / "checkpoint.h5", mode), h5py.File(folder / "problem.h5", mode):
        assert dili.load(folder).summary["draws"] == read_summary(folder)["draws"]
