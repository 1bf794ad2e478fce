"""Each demultiplexing method alone on one run, and the hybrid with and without its second pass.

    python benchmarks/methods.py --run run.mzML --fasta human.fasta --keep results

"Distinct" is the share of distinct peptides among the identified spectra.
"""

import tempfile
from dataclasses import replace
from pathlib import Path

import pandas as pd
from inputs import parser_for, run_and_fasta, traced

from unbraid.demux import demux
from unbraid.open_search import build_index, open_search
from unbraid.percolate import percolate
from unbraid.refine import refine
from unbraid.settings import DemuxSettings, RefineSettings
from unbraid.simulate import judge
from unbraid.unimod_ptm import unimod_ptm

CASES = [("precursor", "off"), ("fragment", "off"), ("cosine", "off"), ("hybrid", "off"), ("hybrid", "on")]


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--keep", type=Path, help="a folder for each case's tables, to judge against another truth")
    arguments = parser.parse_args()
    threads = arguments.threads
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        run, fasta, truth = run_and_fasta(arguments, folder)
        raw = traced(run, folder, threads)
        build_index(fasta, index := folder / "index", threads=threads)
        spectra, found, refined, placed = (
            folder / f"{name}.parquet" for name in ("spectra", "found", "refined", "placed")
        )
        print("| Method | Second pass | Spectra | Precursors | Peptides | Distinct | False |\n" + "|---" * 7 + "|")
        for method, second_pass in CASES:
            if second_pass == "off":
                count = demux(*raw, spectra, DemuxSettings(method=method), threads=threads)["spectra"]
                open_search(spectra, index, found, threads=threads)
            refine(found, *raw, index, refined, replace(RefineSettings(), second_pass=second_pass), threads=threads)
            unimod_ptm(refined, *raw, placed, threads=threads)
            percolate([placed], out := (arguments.keep or folder) / f"{method}-{second_pass}", threads=threads)
            precursors = pd.read_parquet(out / "precursors.parquet")
            psms = pd.read_csv(out / "psms.tsv", sep="\t")
            sequences = psms["Stripped.Sequence"][psms["MS2.Scan"] > 0]
            cells = [
                method,
                second_pass,
                f"{count:,}",
                f"{len(precursors):,}",
                f"{precursors['Stripped.Sequence'].nunique():,}",
            ]
            cells += [
                f"{sequences.nunique() / max(len(sequences), 1):.0%}",
                f"{judge(precursors, truth).false_share:.2%}" if truth else "",
            ]
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
