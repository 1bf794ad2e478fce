"""Runs whose masses are off, beside the run that they were made from."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from commands import unbraid

from unbraid.formats.runs.mzml_writer import write_mzml
from unbraid.formats.runs.readers import read_scans

FAULTS = {
    "plain": lambda scan: 0,
    "high": lambda scan: 78,
    "low-fragments": lambda scan: -60 * (scan.level == 2),
    "jumping": lambda scan: -20 * (scan.time > 9),
}
WARNINGS = {
    "high": r"Masses are off by \+[78]\d ppm for precursors and \+[78]\d ppm for fragments",
    "low-fragments": r"Masses are off by -[56]\d ppm for fragments",
    "jumping": r"Masses jump by -(19|20|21) ppm at 0.1\d minutes in MS1, and by -(19|20|21) ppm",
}


@pytest.fixture(scope="module")
def runs(simulated, tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    scans = list(read_scans(simulated / "tiny-orbitrap.mzML"))
    for name, ppm in FAULTS.items():
        detuned = [replace(scan, mz=scan.mz * np.float32(1 + 1e-6 * ppm(scan))) for scan in scans]
        write_mzml(folder / f"{name}.mzML", detuned, len(scans), name)
    return sorted(folder.iterdir())


@pytest.mark.parametrize("database", ["--fasta", "--library"])
def test_quantities_hold_and_a_warning_gives_the_ppm(runs, simulated, baseline, tmp_path, database):
    given = simulated / "proteins.fasta" if database == "--fasta" else baseline / "library/library.tsv"
    assert unbraid("run", *runs, database, given, "--no-match-between-runs", "--out", tmp_path) == 0
    rows = pd.read_parquet(tmp_path / "precursors.parquet")
    areas = rows.pivot_table(index="Precursor.Id", columns="Run", values="Precursor.Quantity")
    warnings = pd.read_csv(tmp_path / "warnings.tsv", sep="\t").query("Message.str.contains('ppm')", engine="python")
    assert sorted(warnings["Run"]) == sorted(WARNINGS)
    for name, text in WARNINGS.items():
        ratio = (areas[name] / areas["plain"]).dropna()
        assert len(ratio) > 0.9 * areas["plain"].count() > 100
        assert ratio.quantile([0.05, 0.95]).tolist() == pytest.approx([1, 1], abs=0.1)
        assert warnings.set_index("Run")["Message"].str.contains(text.replace("(19", "(?:19"))[name]


def test_a_calibration_that_fails_says_so(simulated, tmp_path, capsys):
    (tmp_path / "other.fasta").write_text(">other\n" + "MAGWDEFTHKNQYSVLCEPR" * 3 + "\n")
    assert (
        unbraid("run", simulated / "tiny-orbitrap.mzML", "--fasta", tmp_path / "other.fasta", "-o", tmp_path / "out")
        == 0
    )
    assert "calibrated" not in capsys.readouterr().err
    assert "to calibrate the masses of precursors and fragments" in (tmp_path / "out/warnings.tsv").read_text()
