"""Large arrays are written once. Here anything of 100 numbers is large."""

import errno
import os

import numpy as np
import pytest
from toys import bent

import dili_fem as dili
from dili_fem.storage import checkpoint, parts

SHORT = {"warmup": 10, "chains": 2, "starts": 0, "keep_mb": 0, "progress": False}


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(parts, "LARGE", 100)
    monkeypatch.setattr(checkpoint, "_BATCH", 500)
    monkeypatch.setattr(dili.Result, "write", lambda *_, **__: None)


def stamps(folder):
    return {file.name: file.stat().st_mtime_ns for file in folder.glob("checkpoint-parts/*")}


@pytest.mark.ranks(1, 2)
def test_what_has_not_changed_is_not_written_again(comm, folder):
    problem = bent(comm, size=120)
    dili.sample(problem, out=folder / "run", draws=30, **SHORT)
    before = stamps(folder / "run")
    resumed = dili.resume(folder / "run", problem, draws=32, progress=False)
    after = stamps(folder / "run")
    assert len(after.items() - before.items()) < 0.3 * len(after)
    assert before.keys() - after.keys()  # the old states are gone
    whole = dili.sample(problem, draws=32, **SHORT)
    assert resumed.data.equals(whole.data)
    assert np.array_equal(resumed.values("sd"), whole.values("sd"))


def test_a_full_disk_or_damage_is_noticed_and_loses_nothing(comm, tmp_path, monkeypatch):
    problem = bent(comm, size=120)
    stored = dili.sample(problem, out=tmp_path, draws=10, **SHORT).data
    before, room = stamps(tmp_path), iter(range(8))

    def sync(_):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", sync)
        with pytest.raises(dili.RunError, match=r"checkpoint-parts.*No space left"):
            dili.resume(tmp_path, problem, draws=20, progress=False)
    assert stamps(tmp_path) == before
    assert dili.load(tmp_path).data.equals(stored)

    for file in tmp_path.glob("checkpoint-parts/*"):
        file.write_bytes(file.read_bytes()[::-1])
    with pytest.raises(dili.InputError, match=r"damaged.*does not match its checksum"):
        dili.load(tmp_path)
