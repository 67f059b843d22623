"""The form cache that processes share."""

import json
import signal
import sys
import time

import pytest

from support import kill, launch, start

MODEL = """
from dolfinx import fem, mesh
import ufl

def build(comm, factor: int = 1):
    area = fem.form(factor * ufl.dx(mesh.create_unit_square(comm, 1, 1)))
    print(comm.allreduce(fem.assemble_scalar(area)))
    raise SystemExit(0)
"""


@pytest.fixture
def command(tmp_path):
    """A command that compiles the model's own form into an empty cache, and how to start it."""
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "dolfinx_jit_options.json").write_text(json.dumps({"timeout": 1}))

    def make(factor, compiler=None):
        env = {"XDG_CACHE_HOME": str(tmp_path)}
        if compiler:
            (tmp_path / "cc").write_text(f"#!/bin/sh\n{compiler}\n")
            (tmp_path / "cc").chmod(0o755)
            env["CC"] = str(tmp_path / "cc")
        words = [sys.executable, "-m", "dili_fem", "check", "model.py", "--set", f"{factor=}"]
        return {"command": words, "env": env, "cwd": tmp_path}

    return make


def test_a_compilation_holds_up_no_other_form_and_if_killed_no_later_run(command, tmp_path):
    stuck = start(**command(1, compiler=f"touch {tmp_path}/began; sleep 200"))
    try:
        while not (tmp_path / "began").exists():
            assert stuck.poll() is None, stuck.communicate()
            time.sleep(0.05)
        assert launch(**command(2), timeout=100).stdout == "2.0\n"
    finally:
        kill(stuck)
    assert stuck.returncode == -signal.SIGKILL
    assert len(list(tmp_path.glob("fenics/*.c"))) > len(list(tmp_path.glob("fenics/*.cached")))
    done = launch(**command(1), ranks=2)
    assert (done.returncode, done.stdout.count("1.0")) == (0, 2), done.stderr


@pytest.mark.long
def test_a_slow_compilation_is_waited_for(command, tmp_path):
    slow = command(1, compiler=f'echo >> {tmp_path}/calls; sleep 5; exec cc "$@"')
    both = [start(**slow) for _ in range(2)]
    assert [process.communicate(timeout=100)[0] for process in both] == ["1.0\n"] * 2
    assert (tmp_path / "calls").read_text() == "\n\n"  # to compile and to link, once
