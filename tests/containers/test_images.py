"""Builds and runs one image; with UNBRAID_TEST_ALL_IMAGES all, which takes minutes, and the pipeline in them."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from nextflow.launcher import ROOT, launch, nextflow_on_path, searching_processes, simulated_input

from unbraid import __version__
from unbraid.simulate import judge

ENGINE, PREFIX = os.environ.get("UNBRAID_TEST_ENGINE"), "localhost/test"
ALL_IMAGES = os.environ.get("UNBRAID_TEST_ALL_IMAGES")
STRANGER = ["--user", "4321:4321", "--read-only", "--env", "HOME=/usr", "--network", "none"]
COMPILED = {"trace4d", "demux", "openSearch", "refine", "unimodPTM", "quantify"}
pytestmark = pytest.mark.skipif(not ENGINE, reason="set UNBRAID_TEST_ENGINE to podman or docker to build the images")


def build(*options):
    base = os.environ.get("UNBRAID_TEST_BASE_IMAGE")
    options += ("--engine", ENGINE, "--prefix", PREFIX, *(["--base-image", base, "--offline"] if base else []))
    subprocess.run([sys.executable, ROOT / "containers" / "build.py", *options], check=True)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    if not ALL_IMAGES:
        pytest.skip("set UNBRAID_TEST_ALL_IMAGES to build all images")
    nextflow, folder = nextflow_on_path(), tmp_path_factory.mktemp("containers")
    build()
    options = ["-profile", f"test,{ENGINE}", "-e.NUMBA_DEBUG_CACHE=1", "--image_prefix", PREFIX]
    return launch(nextflow, folder, *options).succeeded()


def inside(image, *command, options=()):
    command = [ENGINE, "run", "--rm", *STRANGER, *options, f"{PREFIX}/unbraid-{image}:{__version__}", *command]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.mark.skipif(bool(ALL_IMAGES), reason="all images are built")
def test_one_image_builds_and_runs_its_stage_for_a_stranger(tmp_path):
    build("--try", "build-index")
    (tmp_path / "p.fasta").write_text(">one\nMAGWDEFTHKNQYSVLCEPR\n")
    tmp_path.chmod(0o755)
    options = ["--volume", f"{tmp_path}:/data:ro", "--tmpfs", "/tmp:mode=1777"]
    command = ["unbraid", "build-index", "--fasta", "/data/p.fasta", "--out", "/tmp/index"]
    done = inside("build-index", *command, options=options)
    assert done.returncode == 0 and "1 proteins give" in done.stderr, done.stderr


def test_every_stage_runs_in_its_own_image_and_finds_the_simulated_peptides(finished):
    assert finished.processes("COMPLETED") == searching_processes()
    assert len({task["container"] for task in finished.tasks}) == len(searching_processes())
    for task in finished.tasks:
        assert f"{ENGINE} run" in (Path(task["workdir"]) / ".command.run").read_text()
    for run in ("tiny-diapasef", "tiny-orbitrap"):
        verdict = judge(finished.out / "precursors.parquet", simulated_input(finished) / "truth.tsv", run)
        assert verdict.right > 100
        assert verdict.false_share < 0.04


def test_no_task_compiles_a_kernel(finished):
    logs = [(task["process"], (Path(task["workdir"]) / ".command.out").read_text()) for task in finished.tasks]
    assert {process for process, log in logs if "data loaded" in log} >= COMPILED
    assert [line for _, log in logs for line in log.splitlines() if "data saved" in line] == []


def test_the_image_that_the_test_profile_leaves_out_imports_a_library(finished):
    options = ["--volume", f"{finished.out / 'library'}:/data:ro", "--tmpfs", "/tmp:mode=1777"]
    done = inside("import-library", "unbraid", "import-library", "/data/library.blib", "-o", "/tmp/e", options=options)
    assert done.returncode == 0, done.stderr


def test_an_image_lacks_what_only_other_stages_need(finished):
    assert inside("percolate", "python", "-c", "import scipy").returncode == 0
    assert "No module named 'scipy'" in inside("trace4d", "python", "-c", "import scipy").stderr


@pytest.mark.parametrize(("cpu", "event"), [([], "data loaded"), (["--env", "NUMBA_CPU_FEATURES=+sse2"], "data saved")])
def test_a_stranger_in_a_read_only_image_loads_kernels_or_compiles_those_that_are_missing(finished, cpu, event):
    data = simulated_input(finished)
    options = ["--volume", f"{data}:/data:ro", "--tmpfs", "/tmp:mode=1777", "--env", "NUMBA_DEBUG_CACHE=1", *cpu]
    command = ["unbraid", "build-index", "--fasta", "/data/proteins.fasta", "--out", "/tmp/index"]
    done = inside("build-index", *command, options=options)
    assert done.returncode == 0, done.stderr
    assert [seen for seen in ("data loaded", "data saved") if seen in done.stdout] == [event]
