"""The build-lib stage: consensus entries from a study's matches, in every format."""

import logging
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.build_lib.consensus import REPLICATES, chosen_fragments, consensus_intensities
from unbraid.build_lib.exports import EXPORTS, write_exports
from unbraid.build_lib.matches import (
    MATCH_BYTES,
    RunMatches,
    all_starts,
    described,
    leading_starts,
    replicate_spectra,
    run_matches,
)
from unbraid.build_lib.scales import aligned, consensus_values
from unbraid.chemistry.fragments import MASS_OF_CODE, fragment_ions
from unbraid.chemistry.masses import PROTON, WATER
from unbraid.formats.libraries import peptidoforms
from unbraid.formats.libraries.bibliospec import write_ssl
from unbraid.runtime.files import refuse_overwrite, written_whole
from unbraid.runtime.kernels import Array, starts_of
from unbraid.runtime.paths import takes_text_paths
from unbraid.runtime.tasks import SMALL_TASK_BYTES, in_order, side_by_side, workers
from unbraid.settings import LibrarySettings
from unbraid.statistics.fdr import recurring_peps
from unbraid.tables.candidates import ION_SERIES
from unbraid.tables.columns import flat_column, numbers
from unbraid.tables.groups import best_rows
from unbraid.tables.library import ALL_STARTS, LABILE_COLUMNS, LIBRARY, PROTEIN_FIELDS, is_lone
from unbraid.tables.parquet import Metadata, write_table
from unbraid.tables.psms import PSMS, study_allowance
from unbraid.tables.row_groups import RowGroups

LIGHTEST_LABILE = 0.5  # Da
ENTRIES = "entries.parquet"
SSL = "library.ssl"  # it names the search's spectra, which the entries do not
DECOY_ENTRIES = "decoy_entries.parquet"
ENTRY_FILES = (ENTRIES, SSL, DECOY_ENTRIES)
OUTPUTS = (*ENTRY_FILES, *EXPORTS)
ENTRIES_PER_BLOCK = 4_000  # a budget
RUN_MATCH_BYTES = 150  # while the runs are aligned; from the arrays' sizes
ENTRY_BYTES = 3_000  # for the replicates of its ions, and its fragments; likewise
log = logging.getLogger(__name__)


def _on_scales(seen: RunMatches, runs: list[str], search: Metadata) -> RunMatches:
    """A joined run has the times and mobilities of its reference, and too few known peptides to be aligned by them."""
    scale = np.arange(len(runs), dtype=seen.run.dtype)
    for run in search.get("runs", ()):
        if "joined" in run and {run["run"], run["joined"]["reference"]} <= set(runs):
            scale[runs.index(run["run"])] = runs.index(run["joined"]["reference"])
    return seen._replace(run=scale[seen.run])


def _retention(seen: RunMatches, peptide: Array, runs: list[str]) -> Array:
    """Retention is aligned by peptide, so that gas-phase fractions are joined by a peptide's other charges too."""
    time, unaligned = aligned(seen.run, peptide[seen.entry], seen.time)
    for run in unaligned:
        log.warning(
            "%s shares too few peptides with the other runs, so its times enter the library unaligned.", runs[run]
        )
    return consensus_values(seen.entry, time, seen.score, len(peptide)) / 60


def _mobility(seen: RunMatches, entries: int) -> Array:
    mobile = seen.mobility > 0
    mobility = aligned(seen.run[mobile], seen.entry[mobile], seen.mobility[mobile])[0]
    return consensus_values(seen.entry[mobile], mobility, seen.score[mobile], entries)


def entry_peps(pep: Array, others: Array, of_decoys: Array, lone: Array, allowance: float) -> Array:
    """The chance that each entry is wrong. `others` and `of_decoys` are as for `recurring_peps`.

    The `allowance` is for relatives of real peptides, which recur and score like true entries. They mostly name a
    paralogue that is not there, so it is shared among the `lone` peptides of their proteins, or else among all.
    """
    by_chance = recurring_peps(np.nan_to_num(pep), others, of_decoys) / (1 + allowance)
    lone = lone | ~lone.any()
    return np.minimum(by_chance + allowance * by_chance.sum() * lone / max(int(lone.sum()), 1), 1)


def _labile_masses(best: pa.Table) -> Array:
    """What each precursor has beyond the residues of its fragments."""
    start, masses = flat_column(best["residue_masses"])
    backbone = np.diff(np.append(0, np.cumsum(masses))[start]) + WATER
    beyond = (numbers(best["theoretical_mz"]) - PROTON) * numbers(best["charge"]) - backbone
    return np.where((beyond > LIGHTEST_LABILE) & (numbers(best["shift_site"]) > 0), beyond.round(6), 0)


def _modifications(best: pa.Table) -> dict[str, pa.Array | Array]:
    mods = peptidoforms.parse(best["modified_sequence"])[1]
    start, letters = peptidoforms.letters_of(best["sequence"])
    shifts = flat_column(best["residue_masses"])[1] - MASS_OF_CODE[letters]
    labile = _labile_masses(best)
    site = numbers(best["shift_site"].fill_null(0))
    shifts[(start[:-1] + site - 1)[labile != 0]] += labile[labile != 0]
    columns = peptidoforms.share_out(mods, peptidoforms.residue_of(mods, start), shifts).columns(len(best))
    return columns | (dict(zip(LABILE_COLUMNS, (labile, site), strict=True)) if labile.any() else {})


class _Block(NamedTuple):
    """Some entries, with the replicates of their ions."""

    start: Array  # of their residues
    masses: Array
    charge: Array
    spectra: Array
    replicates: Array


def _block_fragments(most: int, block: _Block) -> tuple[pa.Table, int]:
    ions = fragment_ions(block.start, block.masses, ION_SERIES)
    intensity, interfered = consensus_intensities(block.spectra, ions.peptide, block.replicates)
    fragments = chosen_fragments(ions, intensity * ~interfered, block.charge, most)
    return pa.table(fragments.columns(len(block.charge))), int(interfered.sum())


def _fragments(spectra: Array, replicates: Array, best: pa.Table, most: int) -> tuple[pa.Table, int]:
    """The strongest ions of each entry's consensus spectrum, and how many ions were removed as interfered."""
    start, masses = flat_column(best["residue_masses"])
    charge = numbers(best["charge"])
    first_ion = starts_of(len(ION_SERIES) * np.maximum(np.diff(start) - 1, 0))

    def block(first: int) -> _Block:
        end = min(first + ENTRIES_PER_BLOCK, len(best))
        residues = start[first : end + 1] - start[first], masses[start[first] : start[end]]
        own = np.ascontiguousarray(spectra[:, first_ion[first] : first_ion[end]])
        return _Block(*residues, charge[first:end], own, replicates[first:end])

    blocks = map(block, range(0, max(len(best), 1), ENTRIES_PER_BLOCK))
    tables, interfered = zip(*in_order(partial(_block_fragments, most), blocks), strict=True)
    return pa.concat_tables(tables).combine_chunks(), sum(interfered)


def _identity(best: pa.Table) -> dict[str, Any]:
    return {
        **{name: best[name] for name in ("modified_sequence", "sequence", "charge", "proteotypic")},
        **{name: pc.fill_null(best[name], "") for name in PROTEIN_FIELDS},
        "mz": best["theoretical_mz"],
        "protein_start": leading_starts(best),
        ALL_STARTS: all_starts(best),
        **_modifications(best),
    }


def _confidence(seen: RunMatches, best: pa.Table, search: Metadata) -> dict[str, Any]:
    runs = np.bincount(seen.entry[seen.in_run], minlength=len(best))
    others = np.zeros(len(best))
    others[seen.entry] = seen.other_scores
    decoy = numbers(best["decoy"])
    pep = numbers(best["global_precursor_pep"]).copy()
    allowance = study_allowance(search.get("runs", ()))
    pep[~decoy] = entry_peps(pep[~decoy], others[~decoy], others[decoy], is_lone(best.filter(~decoy)), allowance)
    return {"q": best["global_precursor_q"], "protein_q": best["global_protein_group_q"], "runs": runs, "pep": pep}


def _log_library(precursors: int, short: int, fewest_fragments: int) -> None:
    if precursors + short == 0:
        log.warning("The library is empty, as no precursor passes the study-wide FDR.")
        return
    log.log(
        logging.INFO if precursors else logging.WARNING,
        "Library: %d precursors; %d more have under %d measured fragments, and get predicted ones in the exports",
        *(precursors, short, fewest_fragments),
    )


def _described_entries(psms: RowGroups, seen: RunMatches, most_fragments: int) -> tuple[pa.Table, dict[str, Any], int]:
    """Each entry's best match, all its columns but its position, and how many ions were removed as interfered."""
    best, (spectra, replicates) = side_by_side(
        partial(described, psms, seen.row[best_rows(seen.entry, seen.score)]),
        partial(replicate_spectra, psms, seen, REPLICATES),
        memory=_memory(seen) + psms.memory(MATCH_BYTES),
    )
    (fragments, interfered), identity, confidence = side_by_side(
        partial(_fragments, spectra, replicates, best.select(["residue_masses", "charge"]), most_fragments),
        partial(_identity, best),
        partial(_confidence, seen, best, psms.metadata),
        memory=_memory(seen),
    )
    columns = dict(zip(fragments.column_names, fragments.columns, strict=True))
    return best, identity | confidence | columns, interfered


def _memory(seen: RunMatches) -> int:
    return SMALL_TASK_BYTES + RUN_MATCH_BYTES * len(seen.entry) + ENTRY_BYTES * int(seen.entry.max(initial=0))


def _write_entries(path: Path, paths: Mapping[str, Path], settings: LibrarySettings) -> dict[str, int]:
    psms = RowGroups(path, PSMS)
    fdr = psms.metadata["settings"]["fdr"]
    seen, runs, peptidoform = run_matches(psms, fdr)
    on_scales = _on_scales(seen, runs, psms.metadata)
    (best, columns, interfered), retention, mobility = side_by_side(
        partial(_described_entries, psms, seen, settings.library_max_fragments),
        partial(_retention, on_scales, peptidoform, runs),
        partial(_mobility, on_scales, len(peptidoform)),
        memory=_memory(seen) + psms.memory(MATCH_BYTES),
    )
    sizes = numbers(pc.list_value_length(columns["fragment_mz"]))
    decoy = numbers(best["decoy"])
    has_enough = (sizes >= settings.library_min_fragments) & ~decoy
    listed = has_enough & (_labile_masses(best) == 0)  # no published format can say that fragments lack a group
    entries = LIBRARY.table(columns | {"retention": retention, "mobility": mobility, "listed": listed})
    named = entries.select([name for name in entries.column_names if not name.startswith("fragment_")]).filter(listed)
    metadata = {"fdr": fdr, "settings": asdict(settings)}
    side_by_side(
        partial(write_table, paths[ENTRIES], LIBRARY, entries.filter(~decoy), metadata),
        partial(write_table, paths[DECOY_ENTRIES], LIBRARY, entries.filter(decoy), metadata),
        partial(write_ssl, paths[SSL], named, best.select(["run", "spectrum", "time", "mobility"]).filter(listed)),
    )
    precursors = int(listed.sum())
    short = int((~has_enough & ~decoy).sum())
    _log_library(precursors, short, settings.library_min_fragments)
    counts = {"precursors": precursors, "fragments": int(sizes[listed].sum()), "too_few_fragments": short}
    return counts | {"interfered_fragments": interfered}


def build_entries(
    psms: Path, out: Path, settings: LibrarySettings = LibrarySettings(), *, threads: int | None = None
) -> dict[str, int]:
    """The first half of `build_lib`, with its counts: write ENTRY_FILES, after which runs can be quantified."""
    refuse_overwrite([out / name for name in ENTRY_FILES], [psms])
    with workers(threads), ExitStack() as publishing:
        paths = {name: publishing.enter_context(written_whole(out / name)) for name in ENTRY_FILES}
        return _write_entries(psms, paths, settings)


@takes_text_paths
def build_lib(
    psms: Path, out: Path, settings: LibrarySettings = LibrarySettings(), *, threads: int | None = None
) -> dict[str, int]:
    """Write the library in every format into the folder `out`, from the psms.parquet of percolate.

    Returns the numbers of precursors that have enough measured fragments and of those fragments, of precursors that
    have too few, and of fragments removed as interfered.
    """
    refuse_overwrite([out / name for name in OUTPUTS], [psms])
    with workers(threads), ExitStack() as publishing:
        paths = {name: publishing.enter_context(written_whole(out / name)) for name in OUTPUTS}
        counts = _write_entries(psms, paths, settings)
        write_exports(paths[ENTRIES], paths)
    return counts
