"""Finding the spectra that a run's model and its error rate are learned from."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.chemistry.masses import WATER
from unbraid.de_novo.bonds import describe_all
from unbraid.de_novo.confidence import Tested, shipped_confidence
from unbraid.de_novo.ownership import Neighbours, neighbours
from unbraid.de_novo.peaks import PeakLists, with_moved_peaks
from unbraid.de_novo.reader import Reader
from unbraid.de_novo.run_model import SequencingModel, learn, nominal_masses, owners_of
from unbraid.evidence.ions import NOMINAL_SPACING
from unbraid.models.sequences import Sequences
from unbraid.models.slots import SERIES
from unbraid.raw.shape import PeakShape
from unbraid.runtime.kernels import Array, pairs_within
from unbraid.tables.columns import flat_column, list_column, numbers, with_columns
from unbraid.tables.groups import best_rows, group_numbers
from unbraid.tables.parquet import open_table, read_rows, reading
from unbraid.tables.psms import PSMS

MATCH_COLUMNS = [
    "spectrum", "time", "mobility", "faims", "charge", "sequence", "modified_sequence", "residue_masses",
    "theoretical_mz", "precursor_mz", "isotope_error", "precursor_q",
]  # fmt: skip
# A match teaches at the first q-value, and explains its spectrum at the search's FDR, held between the two.
TEACHING_Q = 0.01
LOOSEST_Q = 0.05
SPECTRA_PER_PART = 5000  # a budget of memory
SURE_SHARE = 0.5  # of its residues, for a sequence to teach where there are no matches
# Da; the span of common modifications.
LOWEST_SHIFT = -40
HIGHEST_SHIFT = 200
SHIFT_DEFECT = 0.03


def read_matches(psms: Path | None, run: str) -> pa.Table:
    """The run's accepted targets."""
    if psms is None:
        return PSMS.schema.empty_table().select(MATCH_COLUMNS)
    file, metadata = open_table(psms, PSMS)
    with file, reading(psms, PSMS):
        keys = file.read(["run", "decoy", "precursor_q"], use_threads=False)
        passes = numbers(keys["precursor_q"]) <= np.clip(metadata["settings"]["fdr"], TEACHING_Q, LOOSEST_Q)
        return read_rows(file, passes & ~numbers(keys["decoy"]) & numbers(pc.equal(keys["run"], run)), MATCH_COLUMNS)


def explained(spectra: pa.Table, matches: pa.Table, shape: PeakShape | None) -> Neighbours:
    """The spectra whose precursor is that of a match. Without a `shape`, as in DDA, only a match's own spectrum is."""
    if shape is None:
        number = numbers(spectra["spectrum"])
        row, match = pairs_within(number, number, numbers(matches["spectrum"]))
        return Neighbours(row, match, np.ones(len(row), bool))
    parts = []
    for first in range(0, max(spectra.num_rows, 1), SPECTRA_PER_PART):
        pairs = neighbours(spectra.slice(first, SPECTRA_PER_PART), matches, shape)
        parts.append(pairs._replace(spectrum=first + pairs.spectrum).where(pairs.is_own))
    return Neighbours(*map(np.concatenate, zip(*parts, strict=True)))


def known_peptides(spectra: pa.Table, matches: pa.Table, pairs: Neighbours, most: int) -> tuple[Array, pa.Table]:
    """Rising rows of spectra, one for each of up to `most` precursors, and their peptides as `learn` takes them."""
    stated = numbers(spectra["charge"])[pairs.spectrum]
    charge = numbers(matches["charge"])[pairs.peptide]
    pairs = pairs.where(
        ((stated == charge) | (stated == 0)) & (numbers(matches["precursor_q"])[pairs.peptide] <= TEACHING_Q)
    )
    for group in (group_numbers(matches, ["modified_sequence", "charge"]), None):
        apart = np.abs(numbers(spectra["time"])[pairs.spectrum] - numbers(matches["time"])[pairs.peptide])
        pairs = pairs.where(best_rows(pairs.spectrum if group is None else group[pairs.peptide], -apart))
    pairs = pairs.where(evenly(len(pairs.spectrum), most))
    known = matches.take(pairs.peptide)
    start, masses = flat_column(known["residue_masses"])
    pair = nominal_masses(np.bincount(owners_of(start), masses, known.num_rows) + WATER)
    return pairs.spectrum, with_columns(known, {"pair": pair})


def evenly(count: int, most: int) -> Array:
    return np.arange(min(count, most)) * count // max(min(count, most), 1)


def self_taught(reader: Reader, spectra: pa.Table) -> SequencingModel:
    """Sequence some spectra, and learn from those sequences of which most is sure."""
    winners = reader.read(spectra)
    winners = winners.filter(shipped_confidence().sure_residues(winners) >= SURE_SHARE * Sequences.of(winners).lengths)
    winners = winners.take(
        np.sort(best_rows(group_numbers(winners, ["sequence", "charge"]), numbers(winners["score"])))
    )
    return learn(reader.sequencer.model, spectra.take(winners["row"]), winners)


def _altered(
    reader: Reader, spectra: pa.Table, lists: PeakLists, known: pa.Table
) -> tuple[pa.Table, PeakLists, pa.Table]:
    """The spectra as they would be with a random mass on one residue, and those peptides."""
    sequences = Sequences.of(known)
    random = np.random.default_rng(0)
    rows = np.arange(known.num_rows)
    shift = random.integers(LOWEST_SHIFT, HIGHEST_SHIFT, len(rows)) * NOMINAL_SPACING
    shift = shift + random.normal(0, SHIFT_DEFECT, len(rows))
    site = random.integers(sequences.lengths)
    peak = describe_all(lists, rows, sequences, reader.sequencer.model.predictors.models.intensities)[1]
    owner = owners_of(sequences.slot_start)
    bond, series = np.divmod(np.arange(len(peak)) - sequences.slot_start[owner], SERIES)
    moves = (peak >= 0) & ((bond >= site[owner]) != series % 2)
    moved = with_moved_peaks(lists, peak[moves], (shift[owner] / (1 + series // 2))[moves])
    masses = sequences.masses.copy()
    masses[sequences.start[:-1] + site] += shift
    spectra = with_columns(spectra, {"precursor_mz": numbers(spectra["precursor_mz"]) + shift / sequences.charge})
    return spectra, moved, with_columns(known, {"residue_masses": list_column(sequences.start, masses)})


def blind_tests(reader: Reader, spectra: pa.Table, known: pa.Table) -> tuple[Tested, Tested]:
    """The spectra of known peptides, sequenced as any other: as they are, and with an unknown modification."""
    lists = reader.own_peaks(spectra)
    matched = Tested.against(reader.winners(spectra, lists), Sequences.of(known))
    spectra, lists, known = _altered(reader, spectra, lists, known)
    # The raw points hold nothing of an altered peptide.
    winners = Reader(reader.sequencer, None, reader.matches).winners(spectra, lists)
    return matched, Tested.against(winners, Sequences.of(known))
