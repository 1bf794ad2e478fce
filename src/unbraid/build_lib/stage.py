"""The build-lib stage: consensus entries from a study's matches, in every format."""

import logging
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.build_lib.consensus import REPLICATES, chosen_fragments, consensus_intensities
from unbraid.build_lib.matches import Sightings, described, leading_starts, replicate_spectra, sightings
from unbraid.build_lib.scales import aligned, consensus_values
from unbraid.chemistry.fragments import MASS_OF_CODE, fragment_ions
from unbraid.formats.libraries import peptidoforms
from unbraid.formats.libraries.bibliospec import write_blib, write_ssl
from unbraid.formats.libraries.dlib import write_dlib
from unbraid.formats.libraries.fragments import Fragments
from unbraid.formats.libraries.mzspeclib import write_mzspeclib
from unbraid.formats.libraries.transition_list import write_library_parquet, write_library_tsv
from unbraid.runtime.files import refuse_overwrite, written_whole
from unbraid.runtime.kernels import Array
from unbraid.runtime.resources import map_in_order
from unbraid.settings import LibrarySettings
from unbraid.tables.candidates import ION_SERIES
from unbraid.tables.columns import flat_column, numbers
from unbraid.tables.groups import best_rows, group_numbers
from unbraid.tables.library import LIBRARY, PROTEIN_FIELDS, is_lone
from unbraid.tables.parquet import Metadata, open_table, write_table
from unbraid.tables.psms import PSMS

PRIOR_DECOYS = 2  # added to both sides of a ratio of counts, so that a class with few decoys keeps its PEPs
ENTRIES = "entries.parquet"
OUTPUTS = (ENTRIES, *(f"library.{suffix}" for suffix in ("tsv", "parquet", "blib", "dlib", "mzSpecLib.txt", "ssl")))
log = logging.getLogger(__name__)


def _on_scales(seen: Sightings, runs: list[str], search: Metadata) -> Sightings:
    """A joined run has the times and mobilities of its reference, and too few known peptides to be aligned by them."""
    scale = np.arange(len(runs), dtype=seen.run.dtype)
    for run in search.get("runs", ()):
        if "joined" in run and {run["run"], run["joined"]["reference"]} <= set(runs):
            scale[runs.index(run["run"])] = runs.index(run["joined"]["reference"])
    return seen._replace(run=scale[seen.run])


def _positions(seen: Sightings, best: pa.Table, runs: list[str]) -> dict[str, Array]:
    """Retention is aligned by peptide, so that gas-phase fractions are joined by a peptide's other charges too."""
    time, unaligned = aligned(seen.run, group_numbers(best, ["modified_sequence"])[seen.entry], seen.time)
    for run in unaligned:
        log.warning(
            "%s shares too few peptides with the other runs, so its times enter the library unaligned.", runs[run]
        )
    mobile = seen.mobility > 0
    mobility = aligned(seen.run[mobile], seen.entry[mobile], seen.mobility[mobile])[0]
    return {
        "retention": consensus_values(seen.entry, time, seen.score, len(best)) / 60,
        "mobility": consensus_values(seen.entry[mobile], mobility, seen.score[mobile], len(best)),
    }


def entry_peps(pep: Array, runs: Array, decoy_runs: Array, lone: Array, allowance: float) -> Array:
    """The search's PEP rests on a precursor's best match alone, but a false one recurs in fewer runs than a true one.

    So among the entries seen in 1, 2 to 3, 4 to 7 runs and so on, the PEPs are scaled towards the count of decoys.
    The `allowance` is for relatives of real peptides, which recur and score like true entries. They mostly name a
    paralogue that is not there, so it is shared among the `lone` peptides of their proteins, or else among all.
    """
    pep = np.nan_to_num(pep)
    kind, decoy_kind = (np.log2(np.maximum(count, 1)).astype(np.int64) for count in (runs, decoy_runs))
    expected = np.bincount(kind, pep, 64)
    scale = (np.bincount(decoy_kind, minlength=64) + PRIOR_DECOYS) / (expected + PRIOR_DECOYS)
    lone = lone | ~lone.any()
    relatives = allowance * len(decoy_runs) * lone / max(int(lone.sum()), 1)
    return np.minimum(pep * scale[kind] + relatives, 1)


def _modifications(best: pa.Table) -> dict[str, pa.Array]:
    mods = peptidoforms.parse(best["modified_sequence"])[1]
    start, letters = peptidoforms.letters_of(best["sequence"])
    shifts = flat_column(best["residue_masses"])[1] - MASS_OF_CODE[letters]
    return peptidoforms.share_out(mods, peptidoforms.residue_of(mods, start), shifts).columns(len(best))


def _publish(out: Path, entries: pa.Table, best: pa.Table, metadata: Metadata, threads: int | None) -> None:
    is_listed = numbers(entries["listed"])
    listed = entries.filter(is_listed).combine_chunks()
    writers = (
        lambda path: write_table(path, LIBRARY, entries, metadata),
        lambda path: write_library_tsv(path, listed),
        lambda path: write_library_parquet(path, listed),
        lambda path: write_blib(path, listed, metadata["fdr"]),
        lambda path: write_dlib(path, listed),
        lambda path: write_mzspeclib(path, listed),
        lambda path: write_ssl(path, listed, best.filter(is_listed)),
    )
    with ExitStack() as publishing:
        partials = [publishing.enter_context(written_whole(out / name)) for name in OUTPUTS]
        list(map_in_order(lambda at: writers[at](partials[at]), range(len(OUTPUTS)), threads))


def _fragments(psms: Path, seen: Sightings, best: pa.Table, most: int) -> tuple[Fragments, int]:
    """The strongest ions of each entry's consensus spectrum, and how many ions were removed as interfered."""
    start, masses = flat_column(best["residue_masses"])
    ions = fragment_ions(start, masses, ION_SERIES)
    spectra, replicates = replicate_spectra(psms, seen, np.diff(start), REPLICATES)
    intensity, interfered = consensus_intensities(spectra, ions.peptide, replicates)
    return chosen_fragments(ions, intensity * ~interfered, numbers(best["charge"]), most), int(interfered.sum())


def _identity(best: pa.Table) -> dict[str, Any]:
    return {
        **{name: best[name] for name in ("modified_sequence", "sequence", "charge", "proteotypic")},
        **{name: pc.fill_null(best[name], "") for name in PROTEIN_FIELDS},
        "mz": best["theoretical_mz"],
        "protein_start": leading_starts(best),
        **_modifications(best),
    }


def _confidence(seen: Sightings, best: pa.Table, decoy_runs: Array, search: Metadata) -> dict[str, Any]:
    runs = np.bincount(seen.entry[seen.in_run], minlength=len(best))
    allowance = max((run.get("homology_allowance", 0.0) for run in search.get("runs", ())), default=0.0)
    pep = entry_peps(numbers(best["global_precursor_pep"]), runs, decoy_runs, is_lone(best), allowance)
    return {"q": best["global_precursor_q"], "protein_q": best["global_protein_group_q"], "runs": runs, "pep": pep}


def _log_library(precursors: int, left_out: int, fewest_fragments: int) -> None:
    if precursors + left_out == 0:
        log.warning("The library is empty, as no precursor passes the study-wide FDR.")
        return
    log.log(
        logging.INFO if precursors else logging.WARNING,
        "Library: %d precursors; %d more have under %d usable fragments and are left out",
        *(precursors, left_out, fewest_fragments),
    )


def build_lib(
    psms: Path, out: Path, settings: LibrarySettings = LibrarySettings(), *, threads: int | None = None
) -> dict[str, int]:
    """Write the library in every format into the folder `out`, from the psms.parquet of percolate.

    Returns the numbers of precursors and fragments published, of precursors left out for too few fragments, and of
    fragments removed as interfered.
    """
    refuse_overwrite([out / name for name in OUTPUTS], [psms])
    file, search = open_table(psms, PSMS)
    file.close()
    fdr = search["settings"]["fdr"]
    seen, runs, decoy_runs = sightings(psms, fdr)
    best = described(psms, seen.row[best_rows(seen.entry, seen.score)])
    fragments, interfered = _fragments(psms, seen, best, settings.library_max_fragments)
    sizes = np.bincount(fragments.entry, minlength=len(best))
    listed = sizes >= settings.library_min_fragments
    entries = LIBRARY.table(
        {
            **_identity(best),
            **_confidence(seen, best, decoy_runs, search),
            **_positions(_on_scales(seen, runs, search), best, runs),
            **fragments.columns(len(best)),
            "listed": listed,
        }
    )
    _publish(out, entries, best, {"fdr": fdr, "settings": asdict(settings)}, threads)

    precursors, left_out = int(listed.sum()), int((~listed).sum())
    _log_library(precursors, left_out, settings.library_min_fragments)
    counts = {"precursors": precursors, "fragments": int(sizes[listed].sum()), "too_few_fragments": left_out}
    return counts | {"interfered_fragments": interfered}
