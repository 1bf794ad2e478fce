"""A full disk, a failed allocation and a signal are never blamed on an input, and leave nothing behind."""

import binascii
import errno
import logging
import mmap
import os
import resource
import shutil
import signal
import sqlite3
import subprocess
import sys
import zipfile
import zlib
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zstandard
from commands import study_options, unbraid, unbraid_after
from formats.mzml_text import spectrum, write

from unbraid.build_lib import import_library
from unbraid.convert import convert
from unbraid.errors import InputError
from unbraid.formats.design.samplesheet import read_samplesheet
from unbraid.pipeline import Database
from unbraid.pipeline.layout import Layout
from unbraid.pipeline.steps import Plan
from unbraid.runtime.faults import machine_fault
from unbraid.settings import Settings
from unbraid.tables.parquet import reading
from unbraid.tables.store import RUN_STORE

NO_MEMORY = OSError(errno.ENOMEM, os.strerror(errno.ENOMEM))
NO_ROOM = OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def raising(error):
    def fail(*_, **__):
        raise error

    return fail


@contextmanager
def full_disk():
    """The system itself refuses every write to a file."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    logging.disable()
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
        logging.disable(logging.NOTSET)


@contextmanager
def no_memory():
    """Each library that reads fails to allocate, and says so in its own way."""
    unpacker = SimpleNamespace(decompress=raising(zstandard.ZstdError("Allocation error : not enough memory")))
    of_arrow = raising(OSError("ZSTD decompression failed: Allocation error : not enough memory"))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(mmap, "mmap", raising(NO_MEMORY))
        patch.setattr(zstandard, "ZstdDecompressor", lambda: unpacker)
        patch.setattr(binascii, "a2b_base64", raising(MemoryError()))
        patch.setattr(pq.ParquetFile, "__init__", of_arrow)
        patch.setattr(pq, "read_metadata", of_arrow)
        patch.setattr("unbraid.open_search.index_builder.make_proteome", raising(MemoryError()))
        yield


@pytest.fixture(scope="module")
def packed(simulated, tmp_path_factory):
    path = tmp_path_factory.mktemp("packed") / "run.d.zip"
    with zipfile.ZipFile(path, "w") as archive:
        for part in (simulated / "tiny-diapasef.d").iterdir():
            archive.write(part, f"run.d/{part.name}")
    return path


@pytest.mark.parametrize(("fault", "kind"), [(full_disk, OSError), (no_memory, MemoryError)])
def test_no_stage_blames_its_input(simulated, baseline, packed, tmp_path, fault, kind):
    out = shutil.copytree(baseline, tmp_path / "out")
    runs = read_samplesheet(simulated / "samplesheet.csv")
    plan = Plan(runs, Database([simulated / "proteins.fasta"]), Layout(out), Settings(), None)
    steps = [step for step in plan.analysis() if step.run != "tiny-diapasef" or step.stage == "convert"]
    works = {f"{step.name} {step.run}": step.work for step in steps}
    works["report"] = plan.reporting({"format_version": 1}).work
    works["archive"] = partial(convert, packed, tmp_path / "store.parquet")
    works["import-library"] = partial(import_library, out / "library/library.parquet", tmp_path / "entries.parquet")
    for name, work in reversed(works.items()):  # some first remove what the later ones read
        with pytest.raises(Exception) as raised, fault():
            work()
        assert not isinstance(raised.value, InputError), (name, raised.value)
        assert isinstance(machine_fault(raised.value), kind), (name, raised.value)
    assert len(works) > 18 and not list(tmp_path.rglob(".*"))


@pytest.mark.parametrize(
    ("error", "status", "words"),
    [
        (NO_ROOM, 1, "a disk is full"),
        (OSError(errno.EMFILE, "Too many open files"), 1, "ulimit -n"),
        (OSError(errno.EIO, "Input/output error"), 1, "network share failed"),
        (NO_MEMORY, 137, "the memory ran out"),
        (pa.ArrowMemoryError("malloc of size 64 failed"), 137, "the memory ran out"),
        (RuntimeError("can't start new thread"), 137, "the memory ran out"),
        (ImportError("libllvmlite.so: failed to map segment from shared object"), 137, "the memory ran out"),
    ],
)
def test_a_good_run_is_not_skipped_for_it(simulated, tmp_path, monkeypatch, capsys, error, status, words):
    def fail(run, *_):
        with reading(run, RUN_STORE):
            raise error

    monkeypatch.setattr("unbraid.pipeline.steps.convert", fail)
    assert unbraid("run", *study_options(simulated), "--out", tmp_path, "--skip-failed-runs") == status
    said = capsys.readouterr().err
    assert words in said and "left out" not in said and "damaged" not in said


def test_the_pipeline_gets_a_status_of_its_own_for_a_full_disk(simulated, tmp_path, monkeypatch):
    monkeypatch.setenv("UNBRAID_DISK_STATUS", "74")
    monkeypatch.setattr(pq.ParquetWriter, "__init__", raising(NO_ROOM))
    assert unbraid("convert", simulated / "tiny-orbitrap.mzML", "--out", tmp_path / "store.parquet") == 74


def test_the_words_of_an_input_are_no_fault_of_the_machine():
    assert not machine_fault(InputError("a.csv", "the role 'out of memory' is not known", "Correct it"))
    assert not machine_fault(ValueError("could not convert string to float: 'out of memory'"))
    assert not machine_fault(OSError(errno.ENOENT, "No such file", "out of memory.d"))


def test_an_array_that_zlib_has_no_memory_for_is_not_damaged(tmp_path, monkeypatch):
    stream = SimpleNamespace(decompress=raising(zlib.error("Error -4 while decompressing data")))
    monkeypatch.setattr(zlib, "decompressobj", lambda: stream)
    with pytest.raises(MemoryError):
        convert(write(tmp_path / "run.mzML", [spectrum(1)]), tmp_path / "store.parquet")


def test_sqlite_tells_a_full_disk_by_its_code():
    database = sqlite3.connect(":memory:")
    database.execute("PRAGMA max_page_count = 1")
    with pytest.raises(sqlite3.OperationalError) as raised:
        database.execute("CREATE TABLE entries (mz)")
    database.close()
    assert machine_fault(raised.value).errno == errno.ENOSPC


def test_too_small_an_address_space_is_named_at_once(simulated, tmp_path):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_AS, (500_000 * 1024,) * 2)"
    done = unbraid_after(limit, "run", *study_options(simulated), "--out", tmp_path / "out")
    assert done.returncode == 137 and "`ulimit -v` allows 488 MB" in done.stderr


# It stops the process that has unpacked the archive, which may be a worker.
HALTS_WHEN_UNPACKED = """
import sys, time
def watch(event, arguments):
    if event == "sqlite3.connect":
        print("unpacked", file=sys.stderr, flush=True)
        time.sleep(600)
sys.addaudithook(watch)
"""


@pytest.mark.parametrize("threads", [1, 2])
def test_sigterm_leaves_no_unpacked_run_and_no_lock(simulated, packed, tmp_path, threads):
    (scratch := tmp_path / "scratch").mkdir()
    (tmp_path / "sitecustomize.py").write_text(HALTS_WHEN_UNPACKED)
    environment = os.environ | {"TMPDIR": str(scratch), "PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path])}
    command = [sys.executable, "-m", "unbraid", "-q", "run", packed, "--fasta", simulated / "proteins.fasta"]
    command += ["--out", tmp_path / "out", "--threads", str(threads)]
    with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert process.stderr.readline() == "unpacked\n" and list(scratch.rglob("analysis.tdf_bin"))
        finally:
            process.terminate()
        assert process.wait() == -signal.SIGTERM
        assert not list(scratch.iterdir()) and not list(tmp_path.glob("out/**/.*"))
        assert "stopped by SIGTERM" in process.stderr.read()


NO_MEMORY_IN_WORKERS = """
import sys
def watch(event, arguments):
    if event == "import" and arguments[0] == "numba" and "unbraid.runtime.worker_process" in sys.orig_argv:
        raise ImportError("libllvmlite.so: failed to map segment from shared object")
sys.addaudithook(watch)
"""


def test_a_worker_that_has_no_memory_to_start_says_so(simulated, tmp_path, monkeypatch, capfd):
    (tmp_path / "sitecustomize.py").write_text(NO_MEMORY_IN_WORKERS)
    monkeypatch.syspath_prepend(tmp_path)
    assert unbraid("run", *study_options(simulated), "--out", tmp_path / "out", "--threads", 2) == 137
    said = capfd.readouterr().err
    assert "the memory ran out" in said and "Traceback" not in said
