"""At which stage the precursors of a simulated run are lost, by abundance.

    python benchmarks/losses.py --scheme orbitrap --fasta human.fasta

Each cell counts the precursors of the FASTA that a stage still holds. Fragment-seeded spectra and the second pass need
no precursor feature, so a later count can be higher than an earlier one.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from inputs import parser_for, run_and_fasta

from unbraid.pipeline import run_study
from unbraid.runtime.kernels import gather_ranges

PPM = 20
GROUPS = 5


def held(truth: pd.DataFrame, found: pd.DataFrame) -> np.ndarray:
    """Which true precursors have a row of `found` at their m/z and time, with their sequence if it has that column."""
    found = found.dropna(subset="mz").sort_values("mz")
    first, end = (np.searchsorted(found["mz"], truth["Precursor.Mz"] * (1 + side * 1e-6 * PPM)) for side in (-1, 1))
    own = np.repeat(np.arange(len(truth)), end - first)
    row = gather_ranges(first, end - first)
    real = truth.iloc[own].reset_index()
    seen = found.iloc[row].reset_index()
    same = ((seen["time"] / 60 - real["RT"]).abs() < real["FWHM"]) & (
        (seen["charge"] == real["Precursor.Charge"]) | (seen["charge"] == 0)
    )
    if "sequence" in found:
        same &= seen["sequence"].str.replace("I", "L") == real["Stripped.Sequence"].str.replace("I", "L")
    return np.bincount(own[same], minlength=len(truth)) > 0


def main() -> None:
    arguments = parser_for(__doc__).parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        run, fasta, truth_path = run_and_fasta(arguments, Path(scratch))
        if truth_path is None:
            raise SystemExit("Only a simulated run has a truth; leave --run out.")
        run_study([run], fasta, out := Path(scratch, "results"), threads=arguments.threads)
        truth = pd.read_csv(truth_path, sep="\t").query("Kind != 'foreign'")
        work = next((out / "work" / "runs").iterdir())

        def read(path: Path, mz: str, *others: str) -> pd.DataFrame:
            return pd.read_parquet(path, columns=[mz, "time", "charge", *others]).rename(columns={mz: "mz"})

        psms = read(out / "psms.parquet", "theoretical_mz", "sequence", "precursor_q")
        stages = {
            "has a feature": read(work / "features.parquet", "mz", "lane").query("lane == 0"),
            "has a spectrum": read(work / "spectra.parquet", "precursor_mz"),
            "is a candidate": read(work / "candidates.parquet", "theoretical_mz", "sequence"),
            "is refined": read(work / "refined.parquet", "theoretical_mz", "sequence"),
            "wins its contest": psms,
            "passes 1%": psms.query("precursor_q <= 0.01"),
        }
    table = pd.DataFrame({"in the sample": True} | {name: held(truth, found) for name, found in stages.items()})
    fifth = pd.qcut(
        truth["Ions"].rank(method="first").to_numpy(), GROUPS, labels=["faintest", "2nd", "3rd", "4th", "strongest"]
    )
    print(table.groupby(fifth, observed=False).sum().T.to_string())


if __name__ == "__main__":
    main()
