import os
from pathlib import Path

import pytest

os.environ.setdefault("NUMBA_BOUNDSCHECK", "1")
os.environ.setdefault("NUMBA_CACHE_DIR", str(Path(__file__).parents[1] / "build" / "test-kernels"))


@pytest.fixture(scope="session", autouse=True)
def one_core_unless_asked():
    """A call that names no threads stays in this process, which has its kernels loaded and sees what a test patches."""
    with pytest.MonkeyPatch.context() as patch:
        for module in ("runtime.tasks", "pipeline.study"):
            patch.setattr(f"unbraid.{module}.available_threads", lambda: 1)
        yield


@pytest.fixture(scope="session")
def real_data():
    folder = Path(os.environ.get("UNBRAID_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public instrument data is absent; set UNBRAID_TEST_DATA to its folder")
    return folder


@pytest.fixture(scope="session")
def simulated(tmp_path_factory):
    """The input of the pipeline's test profile: two tiny runs, their FASTA and truth, and a samplesheet."""
    from commands import unbraid

    folder = tmp_path_factory.mktemp("simulated")
    assert unbraid("test-data", "--out", folder) == 0
    return folder


@pytest.fixture(scope="session")
def baseline(simulated, tmp_path_factory):
    """The results of an undisturbed `unbraid run` on one thread. Tests only read them."""
    from commands import study_options, unbraid

    out = tmp_path_factory.mktemp("baseline")
    assert unbraid("run", *study_options(simulated), "--out", out, "--threads", 1) == 0
    return out
