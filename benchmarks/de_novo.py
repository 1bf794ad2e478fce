"""Measure the figures of docs/de-novo.md again.

    python benchmarks/de_novo.py --work build/figures                # simulated, exact and halved
    python benchmarks/de_novo.py peptides --work build/figures       # the sequences that training must leave out

Simulated inputs (WORK/inputs/NAME), indexes and finished searches are reused.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
from stages import measured
from workbench import Workbench

from unbraid.formats.fasta import read_fasta

DATA = Path(os.environ.get("UNBRAID_TEST_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
HELA = "dia/hela-staggered.mzML"
NEAR = 7  # residues in a row, which a sequence seldom shares with a protein by chance
FDR = 0.05
SAME_MINUTES = 0.1
SAME_MZ = 15e-6


def _human(bench: Workbench) -> list[Path]:
    return [bench.data / "fasta" / "human.fasta.gz"]


def _hct116(bench: Workbench) -> list[Path]:
    return sorted(bench.data.glob("dda/*HCT116*.mgf"))


def _maxquant(bench: Workbench) -> pd.DataFrame:
    return pd.read_csv(bench.data / "dda" / "hct116.maxquant-msms.txt", sep="\t")


def _without_database(bench: Workbench, name: str, runs: list[Path]) -> Path:
    out = bench.work / "results" / f"{name}-no-fasta"
    cost = measured(["run", *runs, "--de-novo", "--fdr", FDR, "--threads", bench.threads, "--out", out], bench.work)
    print(f"{name} without a FASTA: {cost[1]:.0f} CPU s, {cost[2]:.1f} GB")
    return out


def _print_known_share(bench: Workbench, out: Path) -> None:
    """A sequence that no known protein holds is wrong, or it is a variant or from another species."""
    known = read_fasta([*_human(bench), bench.data / "fasta" / "crap.fasta.gz"])
    proteins = "*".join(protein.sequence for protein in known).replace("I", "L")
    passed = pd.read_csv(out / "denovo.tsv", sep="\t")["Stripped.Sequence"]
    found = sum(own in proteins for own in passed)
    stretches = ([own[at : at + NEAR] for at in range(len(own) - NEAR + 1)] for own in passed if own not in proteins)
    near = sum(any(stretch in proteins for stretch in own) for own in stretches)
    print(f"  {len(passed)} listed; {found} in a known protein; {near} more share {NEAR} residues with one")


def simulated(bench: Workbench, seeds: list[int]) -> None:
    for seed in seeds:
        sample = bench.simulated(f"astral{seed}", "--rough", "--scheme", "astral", "--minutes", 2, "--seed", seed)
        flags = "--de-novo", "--fdr", FDR
        done = bench.analysis(f"{sample.name}-de-novo", [sample / "run.mzML"], [sample / "proteins.fasta"], *flags)
        scorer = [sys.executable, bench.yardstick / "score.py", sample, done.out / "denovo.parquet", "--fdr", str(FDR)]
        figures = json.loads(subprocess.run(scorer, check=True, capture_output=True).stdout)
        shown = {name: figures.get(name) for name in ("reported", "false_share", "right_by_kind")}
        print(f"{sample.name}: {shown}; the whole analysis took {done.cpu_seconds:.0f} CPU s, {done.gigabytes:.1f} GB")


def exact(bench: Workbench) -> None:
    """How often the first-ranked sequence is the search's. A precursor without a sequence counts as missed."""
    found = pd.read_parquet(
        bench.analysis("hela-staggered", [bench.data / HELA], _human(bench)).out / "precursors.parquet"
    )
    out = _without_database(bench, "hela-staggered", [bench.data / HELA])
    pairs = found.merge(pd.read_parquet(out / "denovo.parquet"), on="Precursor.Charge", suffixes=("", ".Read"))
    pairs = pairs[(pairs["RT"] - pairs["RT.Read"]).abs() < SAME_MINUTES]
    pairs = pairs[(pairs["Precursor.Mz.Read"] / pairs["Precursor.Mz"] - 1).abs() < SAME_MZ]
    first = pairs.sort_values("CScore.Read", ascending=False).drop_duplicates("Precursor.Id")
    same = (first["Stripped.Sequence"].str.replace("I", "L") == first["Stripped.Sequence.Read"]).sum()
    print(f"  exact for {same} of the search's {len(found)} precursors ({same / len(found):.1%})")
    _print_known_share(bench, out)

    out = _without_database(bench, "hct116", _hct116(bench))
    matches = _maxquant(bench).query("Reverse != '+'")
    matches = matches.assign(**{"Run": matches["Raw file"] + "_sample", "MS2.Scan": matches["Scan number"]})
    pairs = matches.merge(pd.read_parquet(out / "denovo.parquet"), "left", ["Run", "MS2.Scan"], suffixes=("", ".Read"))
    for highest in (0.01, 0.05, float("inf")):
        same = (pairs["Sequence"].str.replace("I", "L") == pairs["Stripped.Sequence"])[pairs["PEP"] <= highest]
        print(f"  exact for {same.sum()} of MaxQuant's {len(same)} targets of PEP up to {highest} ({same.mean():.1%})")
    _print_known_share(bench, out)


def halved(bench: Workbench) -> None:
    """The run's own calibration on real data: half of the proteins are searched, and the rest are left to sequence."""
    for name, run in (("hela-staggered", HELA), ("hek293", "dda/hek293-velos.mzML")):
        for half in (0, 1):
            fasta = bench.work / f"half-human-{half}.fasta"
            kept = read_fasta(_human(bench))[half::2]
            fasta.write_text("".join(f">protein{number}\n{own.sequence}\n" for number, own in enumerate(kept)))
            print(f"{name} with half {half + 1} of the proteins:")
            done = bench.analysis(f"{name}-half-{half}", [bench.data / run], [fasta], "--de-novo", "--fdr", FDR)
            _print_known_share(bench, done.out)


def peptides(bench: Workbench) -> None:
    sequences = set(_maxquant(bench)["Sequence"])
    real = {"hela-staggered": [bench.data / HELA], "hek293": [bench.data / "dda/hek293-velos.mzML"]}
    for name, runs in (real | {"hct116": _hct116(bench)}).items():
        psms = pd.read_parquet(bench.analysis(name, runs, _human(bench)).out / "psms.parquet")
        sequences |= set(psms.query("not decoy and peptide_q <= 0.1")["sequence"])
    print("\n".join(sorted(sequences)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sections", nargs="*", default=["simulated", "exact", "halved"])
    parser.add_argument("--work", type=Path, required=True)
    parser.add_argument("--data", type=Path, default=DATA)
    parser.add_argument("--yardstick", type=Path, default=DATA.parent / "yardstick")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--again", action="store_true", help="analyse again where there is a finished result")
    arguments = parser.parse_args()
    for folder in ("inputs", "indexes", "results"):
        (arguments.work / folder).mkdir(parents=True, exist_ok=True)
    folders = (path.resolve() for path in (arguments.work, arguments.data, arguments.yardstick))
    bench = Workbench(*folders, arguments.threads, arguments.again)
    sections = {"simulated": lambda bench: simulated(bench, arguments.seeds)}
    sections |= {section.__name__: section for section in (exact, halved, peptides)}
    for name in arguments.sections:
        sections[name](bench)


if __name__ == "__main__":
    main()
