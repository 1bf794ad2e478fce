import numba
import numpy as np
import pytest

from unbraid.evidence.ions import ION, MeasuredIons
from unbraid.pipeline import compile_ahead
from unbraid.runtime.signatures import described, named, typed
from unbraid.runtime.tasks import workers


def test_types_come_back_as_they_were():
    frozen = np.frombuffer(b"1234", np.uint8)
    ions = MeasuredIons(np.zeros(2, np.int64), frozen, np.zeros(1, ION))
    for value in (1, True, np.float32(1), (1.0, 2.0), (1, frozen), np.zeros((3, 3))[:, :2], ions):
        assert typed(described(numba.typeof(value))) == numba.typeof(value)


def test_the_list_is_of_the_kernels_as_they_are():
    """If not, run assets/usual_kernels.py."""
    kernels = compile_ahead.usual_kernels()
    assert len(kernels) > 50
    for name, signature in kernels:
        named(name).compile(tuple(map(typed, signature)))


@pytest.fixture
def two_listed(tmp_path, monkeypatch):
    listed = tmp_path / "kernels.jsonl"
    levels = '["unbraid.runtime.kernels:threshold_for",[{"of":"float32","axes":"1Cw"},"int64"]]'
    listed.write_text(f'{levels}\n["unbraid.runtime.kernels:gone",[]]\n')
    monkeypatch.setattr(compile_ahead, "USUAL_KERNELS", listed)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.delenv("UNBRAID_KERNELS", raising=False)
    return tmp_path / "cache"


def test_missing_kernels_are_compiled_once_and_a_stale_entry_only_warns(two_listed, caplog):
    with workers(1):
        compile_ahead.compile_ahead()
    assert not list(two_listed.glob("*.nbi"))
    with workers(2):
        compile_ahead.compile_ahead()
        compile_ahead.compile_ahead()
    assert len(list(two_listed.glob("threshold_for-*.nbi"))) == 1
    assert caplog.text.count("kernels:gone has changed") == 1
