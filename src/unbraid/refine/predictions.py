"""A library from another tool, as examples for the predictors and as a list of peptides."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.chemistry.fragments import MASS_OF_CODE
from unbraid.errors import InputError
from unbraid.formats.libraries.readers import read_library
from unbraid.models.slots import SERIES, slots_of_ions, specific_slots
from unbraid.peptides.digest import sequence_keys
from unbraid.runtime.kernels import Array, starts_of
from unbraid.tables.columns import flat_column, list_column, numbers, text_bytes
from unbraid.tables.examples import EXAMPLES

MOST_ENTRIES = 100_000  # a budget of time
# As in the peptide index.
SHORTEST = 5
LONGEST = 63


def _owners(start: Array) -> Array:
    return np.repeat(np.arange(len(start) - 1), np.diff(start))


def _residue_masses(entries: pa.Table, start: Array, letters: Array) -> Array:
    (mod_start, site), (_, mass) = (flat_column(entries[name]) for name in ("mod_site", "mod_mass"))
    entry = _owners(mod_start)
    masses = MASS_OF_CODE[letters]
    np.add.at(masses, start[entry] + np.clip(site, 1, np.diff(start)[entry]) - 1, mass)
    return masses


def _intensities_by_slot(entries: pa.Table, lengths: Array) -> pa.Array:
    """An ion that is not listed counts as 0, unless it is so short that libraries leave it out whatever its height."""
    start = starts_of(SERIES * (lengths - 1))
    intensities = np.where(specific_slots(lengths), 0, -1).astype(np.float32)
    ion_start, intensity = flat_column(entries["fragment_intensity"])
    is_y, number, charge = (flat_column(entries[f"fragment_{name}"])[1] for name in ("y", "number", "charge"))
    entry = _owners(ion_start)
    is_whole = numbers(pc.equal(pc.list_flatten(entries["fragment_loss"]), ""))
    slot = slots_of_ions(lengths[entry], is_y, number, charge)
    known = is_whole & (slot >= 0)
    intensities[(start[entry] + slot)[known]] = intensity[known]
    return list_column(start, intensities)


def usable_entries(path: Path) -> pa.Table:
    entries = read_library(path)
    usual = f"^[ACDEFGHIKLMNPQRSTVWY]{{{SHORTEST},{LONGEST}}}$"
    entries = entries.filter(pc.match_substring_regex(entries["sequence"], usual))
    if len(entries) == 0:
        cause = f"it holds no peptide of {SHORTEST} to {LONGEST} usual residues"
        raise InputError(path, cause, "Give a spectral library of peptides")
    return entries


def library_pairs(entries: pa.Table) -> Array:
    """The key that each entry's peptide has in the index, and shares with its decoy."""
    lengths = numbers(pc.utf8_length(entries["sequence"])).astype(np.int64)
    return sequence_keys(text_bytes(entries["sequence"]), starts_of(lengths)[:-1], lengths, False)


def library_examples(entries: pa.Table) -> pa.Table:
    """A sample of `usable_entries` in the format EXAMPLES. An entry has the pair, and so the fold, of its peptide."""
    entries = entries.take(np.sort(np.random.default_rng(0).permutation(len(entries))[:MOST_ENTRIES]))
    lengths = numbers(pc.utf8_length(entries["sequence"])).astype(np.int64)
    letters = text_bytes(entries["sequence"])
    start = starts_of(lengths)
    retention = numbers(entries["retention"])
    columns = {
        "run": np.zeros(len(lengths), np.int32),
        "pair": library_pairs(entries),
        "residue_masses": list_column(start, _residue_masses(entries, start, letters)),
        "theoretical_mz": entries["mz"],
        "time": retention if np.ptp(retention) > 0 else np.full(len(lengths), np.nan),
        "fragment_intensity": _intensities_by_slot(entries, lengths),
    }
    return EXAMPLES.table(columns | {name: entries[name] for name in ("sequence", "charge", "mobility")})
