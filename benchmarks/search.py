"""The search beside Sage (the sagepy package), on the same pseudo-spectra, settings and threads.

    python benchmarks/search.py --scheme orbitrap --fasta human.fasta

Both digest with trypsin (one missed cleavage, 7 to 30 residues, fixed carbamidomethyl, one oxidation), take 150 peaks,
and allow 20 ppm and isotope errors of 0 to 2. Sage is timed while it scores spectra that it holds in memory. Ours is
timed for the whole stage: reading, measuring the mass error, scoring, describing the best candidate, and writing.
"""

import os
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from inputs import parser_for, run_and_fasta, traced

from unbraid.demux import demux
from unbraid.open_search import build_index, open_search
from unbraid.runtime.files import read_text
from unbraid.runtime.resources import prepare_process
from unbraid.settings import DemuxSettings, IndexSettings, SearchSettings
from unbraid.statistics.fdr import confident_targets
from unbraid.tables.parquet import read_table, write_table
from unbraid.tables.spectra import SPECTRA

DIGEST = IndexSettings(max_length=30, variable_mods="Oxidation@M", max_variable_mods=1, clip_methionine=False)
CLOSED = SearchSettings(precursor_ppm=20, fragment_ppm=20, max_isotope_error=2, min_matched_ions=4, candidates=1)
SAGE_MODS = {"static_mods": {"C": "[UNIMOD:4]"}, "variable_mods": {"M": ["[UNIMOD:35]"]}}


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    started = time.perf_counter()
    result = work()
    return time.perf_counter() - started, result


def sage_index(fasta: list[Path]) -> Any:
    from sagepy.core import EnzymeBuilder, SageSearchConfiguration

    enzyme = EnzymeBuilder(missed_cleavages=1, min_len=7, max_len=30, cleave_at="KR", restrict="P", c_terminal=True)
    text = "\n".join(map(read_text, fasta))
    return SageSearchConfiguration(
        text, enzyme_builder=enzyme, max_variable_mods=1, **SAGE_MODS
    ).generate_indexed_database()


def sage_search(index: Any, spectra: pa.Table, is_open: bool, threads: int) -> tuple[float, dict[int, str]]:
    """Seconds, and the peptide of each spectrum that its Poisson score accepts at 1%."""
    from sagepy.core import Precursor, RawSpectrum, Scorer, SpectrumProcessor, Tolerance
    from sagepy.core.scoring import ScoreType

    processor = SpectrumProcessor(take_top_n=150, deisotope=False)
    queries = []
    for row in spectra.to_pylist():
        peaks = (np.array(row[name], np.float32) for name in ("mz", "intensity"))
        precursor = Precursor(row["precursor_mz"], charge=row["charge"])
        queries.append(
            processor.process(RawSpectrum(0, str(row["spectrum"]), sum(row["intensity"]), [precursor], *peaks))
        )
    ppm = Tolerance(ppm=(-20, 20))
    scorer = Scorer(
        Tolerance(da=(-500, 150)) if is_open else ppm,
        ppm,
        min_matched_peaks=4,
        min_isotope_err=0,
        max_isotope_err=0 if is_open else 2,
        report_psms=1,
        annotate_matches=False,
        score_type=ScoreType("hyperscore"),
        max_fragment_charge=2,
        **SAGE_MODS,
    )
    seconds, found = timed(partial(scorer.score_collection_top_n, index, queries, threads))
    hits = [hit for own in found for hit in own]
    accepted = confident_targets(
        np.array([-hit.poisson for hit in hits]), np.array([hit.label == -1 for hit in hits]), 0.01
    )
    return seconds, {
        int(hit.spec_id): index[hit.peptide_idx].sequence for hit, kept in zip(hits, accepted, strict=True) if kept
    }


def our_search(
    index: Path, spectra: Path, settings: SearchSettings, threads: int
) -> tuple[float, set[tuple[int, str]]]:
    """Seconds, and the spectra with the peptides that rank first for them."""
    seconds, _ = timed(
        partial(open_search, spectra, index, out := spectra.with_name("found.parquet"), settings, threads=threads)
    )
    found = pq.read_table(out, columns=["spectrum", "sequence"]).to_pydict()
    return seconds, {(number, text.replace("I", "L")) for number, text in zip(*found.values(), strict=True)}


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--open-spectra", type=int, default=4000, help="spectra of the open search")
    parser.add_argument("--turns", type=int, default=3, help="of each search; the table has their median")
    arguments = parser.parse_args()
    threads = arguments.threads
    os.environ["RAYON_NUM_THREADS"] = str(threads)
    prepare_process()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        run, fasta, _ = run_and_fasta(arguments, folder)
        demux(
            *traced(run, folder, threads),
            path := folder / "spectra.parquet",
            DemuxSettings(method="precursor"),
            threads=threads,
        )
        spectra, metadata = read_table(path, SPECTRA)
        spectra = spectra.filter(spectra["charge"].to_numpy() > 1)

        build = partial(build_index, fasta, index := folder / "index", DIGEST, threads=threads)
        build()  # these first calls load the kernels
        write_table(path, SPECTRA, spectra.slice(0, 50), metadata)
        open_search(path, index, folder / "found.parquet", replace(CLOSED, search="open"), threads=threads)
        ours, _ = timed(build)
        theirs, database = timed(partial(sage_index, fasta))
        print("| Task | unbraid | Sage | Ratio | Sage's accepted matches that rank first here |\n|---|---|---|---|---|")
        print(f"| Index | {ours:.1f} s | {theirs:.1f} s | {theirs / ours:.1f} | |", flush=True)
        for kind in ("closed", "open"):
            count = min(spectra.num_rows, arguments.open_spectra) if kind == "open" else spectra.num_rows
            sample = spectra.take(np.linspace(0, spectra.num_rows - 1, count).astype(int))
            write_table(path, SPECTRA, sample, metadata)
            turns = []
            for _ in range(arguments.turns):
                ours, first = our_search(index, path, replace(CLOSED, search=kind), threads)
                theirs, accepted = sage_search(database, sample, kind == "open", threads)
                turns.append((ours, theirs))
                print(f"{kind}: {ours:.2f} s against {theirs:.2f} s", file=sys.stderr)
            ours, theirs = np.median(turns, axis=0)
            same = np.mean([(number, text.replace("I", "L")) in first for number, text in accepted.items()])
            rates = f"{count / ours:,.0f} a second | {count / theirs:,.0f} a second | {theirs / ours:.1f}"
            print(f"| {kind.capitalize()}, {count:,} spectra | {rates} | {same:.0%} of {len(accepted):,} |", flush=True)


if __name__ == "__main__":
    main()
