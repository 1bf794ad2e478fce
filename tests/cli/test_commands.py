"""The commands that the pipeline does not call."""

import json

import pandas as pd
import pytest
from commands import unbraid, unbraid_after

from unbraid.cli.main import app

HELP_OF_ALL = """
import sys
from unbraid.cli.main import app
for command in {commands}:
    app([*command, "--help"], standalone_mode=False)
assert not {{"numba", "numpy", "pyarrow"}} & sys.modules.keys()
"""


def test_help_imports_no_numerical_library():
    names = [command.name or command.callback.__name__.replace("_", "-") for command in app.registered_commands]
    done = unbraid_after(HELP_OF_ALL.format(commands=[[], *([name] for name in names)]), "--version")
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Usage:") == len(names) + 1


def test_inspect_describes_a_run_and_fails_on_a_cut_off_one(simulated, tmp_path, capsys):
    run = simulated / "tiny-orbitrap.mzML"
    capsys.readouterr()
    assert unbraid("inspect", run, "--json") == 0
    assert "40 windows" in json.loads(capsys.readouterr().out)["scheme"]
    (tmp_path / "cut.mzML").write_bytes(run.read_bytes()[:300_000])
    assert unbraid("inspect", tmp_path / "cut.mzML") == 2
    assert "cut off" in capsys.readouterr().err


def test_show_draws_an_identification_and_suggests_a_misspelt_one(baseline, tmp_path, capsys):
    peptide = pd.read_parquet(baseline / "precursors.parquet").sort_values("CScore")["Stripped.Sequence"].iloc[-1]
    assert unbraid("show", baseline, peptide, "--run", "tiny-diapasef", "--out", tmp_path / "a.html") == 0
    assert "Fragment mobilograms" in (tmp_path / "a.html").read_text("utf-8")
    assert unbraid("show", baseline, peptide + "W", "--out", tmp_path / "b.html") == 2
    assert f"Did you mean {peptide}?" in capsys.readouterr().err


def test_a_search_with_a_fasta_equals_one_with_its_index(simulated, baseline, tmp_path):
    work, out = baseline / "work" / "runs" / "tiny-orbitrap", tmp_path / "candidates.parquet"
    call = ["open-search", work / "spectra.parquet", "--out", out]
    assert unbraid(*call) == 2
    assert unbraid(*call, "--fasta", simulated / "proteins.fasta") == 0
    assert out.read_bytes() == (work / "candidates.parquet").read_bytes()
    assert unbraid(*call, "--fasta", simulated / "proteins.fasta", "--min-length", 12) == 0
    assert pd.read_parquet(out)["sequence"].str.len().min() == 12


def test_the_demo_reports_its_runs_against_their_truth(tmp_path, capsys):
    assert unbraid("demo", "--out", tmp_path, "--threads", 2) == 0
    rows, said = pd.read_parquet(tmp_path / "results" / "precursors.parquet"), capsys.readouterr().out
    for run in ("diapasef", "orbitrap"):
        assert (count := (rows["Run"] == run).sum()) == pytest.approx(1000, rel=0.4)
        assert f"{run}: {count:,} precursors" in said
