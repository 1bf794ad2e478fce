"""A kernel gives the same answers under our compiler, under plain njit and as Python."""

import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from unbraid.runtime.compilers import NEWEST_NUMBA, OLDEST_NUMBA

SAMPLE = Path(__file__).with_name("sample_kernels.py")


def run_sample(code="", **environment):
    script = f"import numba, runpy\n{code}\nrunpy.run_path({str(SAMPLE)!r})"
    command = [sys.executable, "-B", "-W", "error::RuntimeWarning", "-c", script]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    kind, *answers = done.stdout.splitlines()
    return kind, answers, done.stderr


@pytest.fixture(scope="module")
def compiled():
    kind, answers, log = run_sample()
    assert (kind, log) == ("Kernel", "")
    return answers


def test_kernels_run_as_python_when_the_jit_is_disabled(compiled):
    assert run_sample(NUMBA_DISABLE_JIT="1") == ("InterpretedKernel", compiled, "")


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("numba.version_info = numba.version_info._replace(short=(0, 99))", "has not been tested"),
        ("del numba.core.registry.CPUDispatcher", "cannot import"),
        ("del numba.core.cpu.CPUTargetOptions.__base__.no_cfunc_wrapper", "no_cfunc_wrapper"),
    ],
)
def test_an_unknown_numba_compiles_with_plain_njit_and_warns_once(compiled, tmp_path, code, cause):
    kind, answers, log = run_sample(code, NUMBA_CACHE_DIR=str(tmp_path))
    assert (kind, answers) == ("CPUDispatcher", compiled)
    assert cause in log
    assert log.count("plain njit") == 1


def test_the_package_asks_for_a_tested_numba():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    assert f"numba>=0.{OLDEST_NUMBA[1]},<0.{NEWEST_NUMBA[1] + 1}" in project["dependencies"]
