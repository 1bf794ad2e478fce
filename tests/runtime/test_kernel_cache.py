import os
import subprocess
import sys

import pytest

CALLER = """
from callee import scaled
from unbraid.runtime.kernels import kernel

@kernel
def total(value):
    return scaled(value) + 1

print(total(10), sum(total.stats.cache_hits.values()))
"""
CALLEE = """
from unbraid.runtime.kernels import leaf

FACTOR = {factor}
{comment}
@leaf
def scaled(value):
    return FACTOR * value
"""


def test_a_kernel_is_compiled_again_just_when_something_that_it_uses_has_changed(tmp_path):
    (tmp_path / "caller.py").write_text(CALLER)

    def result_and_cache_hits(factor, comment=""):
        (tmp_path / "callee.py").write_text(CALLEE.format(factor=factor, comment=comment))
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.check_output([sys.executable, "-B", tmp_path / "caller.py"], env=environment).split()

    assert result_and_cache_hits(2) == [b"21", b"0"]
    assert result_and_cache_hits(2, "# one\n# two") == [b"21", b"1"]
    assert result_and_cache_hits(3) == [b"31", b"0"]


@pytest.fixture
def start(tmp_path):
    """Starts the caller, on one cache, after some more code."""
    (tmp_path / "caller.py").write_text(CALLER)
    (tmp_path / "callee.py").write_text(CALLEE.format(factor=2, comment=""))
    (tmp_path / "cache").mkdir()
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    started = []

    def start(code=""):
        command = [sys.executable, "-B", "-c", f"import sys\nsys.path.append({str(tmp_path)!r})\n{code}\nimport caller"]
        started.append(subprocess.Popen(command, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()


def answer(process):
    return process.communicate(timeout=300)[0].split()[-2:]


HALTS_BEFORE_STORING = """
from unbraid.runtime.kernel_cache import KernelCache
save = KernelCache.save_overload
KernelCache.save_overload = lambda *given: (print("compiled", flush=True), sys.stdin.read(), save(*given))
"""
TELLS_OF_WAITING = """
from unbraid.runtime import turns
sleep = turns.time.sleep
turns.time.sleep = lambda seconds: (print("waiting", flush=True), sleep(seconds))
"""


@pytest.mark.parametrize("is_killed", [False, True])
def test_a_process_waits_for_the_one_that_compiles_and_takes_over_if_that_dies(start, tmp_path, is_killed):
    first = start(HALTS_BEFORE_STORING)
    assert first.stdout.readline().strip() == b"compiled"
    second = start(TELLS_OF_WAITING)
    assert second.stdout.readline().strip() == b"waiting"
    if is_killed:
        first.kill()
    else:
        assert answer(first) == [b"21", b"0"]
    assert answer(second) == [b"21", b"0" if is_killed else b"1"]
    assert len(list((tmp_path / "cache").glob("*.nbc"))) == 1


def test_an_empty_or_truncated_file_is_compiled_again_and_replaced(start, tmp_path):
    assert answer(start()) == [b"21", b"0"]
    for suffix, share in [("nbi", 0), ("nbi", 0.5), ("nbc", 0), ("nbc", 0.5)]:
        (path,) = (tmp_path / "cache").glob(f"*.{suffix}")
        path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
        assert answer(start()) == [b"21", b"0"]
    assert answer(start()) == [b"21", b"1"]


def test_machine_code_with_a_changed_byte_is_not_run(start, tmp_path):
    assert answer(start()) == [b"21", b"0"]
    (path,) = (tmp_path / "cache").glob("*.nbc")
    data = bytearray(path.read_bytes())
    data[data.index(b"\x7fELF") + 70] ^= 0xFF
    path.write_bytes(data)
    assert answer(start()) == [b"21", b"0"]


# The tests may run as root, who can write everywhere.
NOTHING_IS_WRITABLE = """
import os, tempfile
os.access = lambda *_: False
os.mkdir = tempfile.TemporaryFile = lambda *_, **__: open("/proc/none", "w")
"""


def test_kernels_are_read_where_nothing_can_be_written_and_a_missing_one_is_compiled(start, tmp_path):
    installed = "import os; del os.environ['NUMBA_CACHE_DIR']"
    assert answer(start(installed + NOTHING_IS_WRITABLE)) == [b"21", b"0"]
    assert answer(start(installed)) == [b"21", b"0"] and list(tmp_path.glob("__pycache__/*.nbc"))
    assert answer(start(installed + NOTHING_IS_WRITABLE)) == [b"21", b"1"]
    assert answer(start(f"import os; os.environ['UNBRAID_KERNELS'] = {str(tmp_path / '__pycache__')!r}")) == [
        b"21",
        b"1",
    ]
