"""Compiling the kernels of later stages in a second process, while a first call is busy with the early ones."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from unbraid.formats.design.samplesheet import RunInput
from unbraid.formats.runs.mgf_writer import write_mgf
from unbraid.formats.runs.readers import read_scans
from unbraid.pipeline.config import resolve_settings
from unbraid.pipeline.study import run_study


@contextmanager
def head_start(mzml: Path, fasta: Path) -> Iterator[None]:
    """The two processes share only numba's cache, so if the second fails, the first just compiles for itself."""
    with tempfile.TemporaryDirectory(prefix="unbraid-") as scratch:
        # -P keeps the user's own files in the current folder from being imported.
        command = [sys.executable, "-P", "-m", __name__, str(mzml), str(fasta), scratch]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as second:
            try:
                yield
            finally:
                second.kill()


def _analyse_as_dda(mzml: Path, fasta: Path, scratch: Path) -> None:
    """DIA scans pass as DDA ones without tracing or demultiplexing. The result is useless but for its kernels."""
    scans = (replace(scan, precursor_mz=sum(scan.window) / 2) for scan in read_scans(mzml) if scan.window)
    write_mgf(scratch / "scans.mgf", scans, "scans")
    settings = resolve_settings(precursor_ppm=1000, fragment_ppm=20)
    run_study([RunInput(scratch / "scans.mgf", "dda")], [fasta], scratch / "out", settings, threads=1)


if __name__ == "__main__":
    _analyse_as_dda(*map(Path, sys.argv[1:]))
