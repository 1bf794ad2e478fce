import os

import pyarrow.parquet as pq
import pytest
from commands import unbraid, unbraid_after

from unbraid.simulate import simulate


def test_a_very_small_run_gives_the_same_precursors_with_kernels_as_python(tmp_path):
    made = simulate(tmp_path, "orbitrap", minutes=0.15, precursors_per_minute=60, fwhm=3.0)
    index = tmp_path / "index"
    # Building an index goes through millions of empty words, however few the proteins.
    assert unbraid("build-index", "--fasta", made.fasta, "--out", index) == 0
    call = ["run", made.run, "--index", index, "--method", "precursor", "--fdr", 0.25, "--threads", 1, "--out"]
    assert unbraid(*call, tmp_path / "compiled") == 0
    done = unbraid_after("", *call, tmp_path / "python", env=os.environ | {"NUMBA_DISABLE_JIT": "1"})
    assert done.returncode == 0, done.stderr
    compiled, python = (pq.read_table(tmp_path / name / "precursors.parquet") for name in ("compiled", "python"))
    assert compiled.num_rows >= 4
    assert python["Precursor.Id"] == compiled["Precursor.Id"]
    for name in ("RT", "CScore", "Precursor.Quantity"):
        assert python[name].to_pylist() == pytest.approx(compiled[name].to_pylist(), rel=1e-4)
