"""The columns of the candidates table that follow from a form alone."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.chemistry.enzymes import parse_enzyme
from unbraid.chemistry.masses import PROTON, WATER
from unbraid.peptides.digest import FULLY_SPECIFIC, SPECIFIC_ENDS, sequence_keys
from unbraid.peptides.forms import Picks, count_mods, spell
from unbraid.peptides.index import PeptideIndex
from unbraid.peptides.proteome import cut_before, places_of
from unbraid.runtime.kernels import Array, starts_of
from unbraid.tables.candidates import DECOY_PREFIX
from unbraid.tables.columns import list_column

# Later classes win. Refine adds "no MS1".
CLASSES = pa.array(["plain", "modified", "singly charged", "semi-specific", "shifted"])


class Spelt(NamedTuple):
    residue_start: Array
    letters: Array
    masses: Array
    modified_sequence: pa.Array
    mz: Array


def _strings(start: Array, text: Array) -> pa.Array:
    return pa.StringArray.from_buffers(len(start) - 1, pa.py_buffer(start.astype(np.int32)), pa.py_buffer(text))


def spell_out(index: PeptideIndex, picks: Picks) -> Spelt:
    letters, masses, text_start, text = spell(index.chemistry, index.proteome.letters, picks)
    start = starts_of(picks.length)
    mz = (np.add.reduceat(masses, start[:-1]) + WATER) / picks.charge + PROTON
    return Spelt(start, letters, masses, _strings(text_start, text.copy()), mz)


def form_columns(index: PeptideIndex, picks: Picks, spelt: Spelt) -> dict[str, Array | pa.Array]:
    """Declared columns, and as float32 the evidence that the peptide gives whatever the spectrum."""
    settings = index.settings
    start = spelt.residue_start
    decoy = picks.decoy > 0
    ragged = (picks.flags & FULLY_SPECIFIC == 0) & (settings.specificity == "semi")
    ends = np.where(ragged, 1, 2 * (SPECIFIC_ENDS[settings.specificity] > 0))
    protein_start, place = places_of(index.proteome, picks.position, picks.length, ends)
    protein = np.searchsorted(index.proteome.protein_ends, place)
    offset = place - 1 - np.append(0, index.proteome.protein_ends)[protein]
    prefix = pa.array(["", DECOY_PREFIX]).take(np.repeat(decoy, np.diff(protein_start)).astype(np.int8))
    names = pc.binary_join_element_wise(prefix, index.protein_names.take(protein), "")
    mods = count_mods(picks.mods)
    shifted = picks.shift != 0
    kinds = (mods > 0, (picks.charge == 1) & (settings.specificity != "none"), ragged, shifted)
    cuts = starts_of(cut_before(spelt.letters, parse_enzyme(settings.enzyme)))
    evidence = {
        "log_length": np.log(picks.length),
        "missed_cleavages": cuts[start[1:]] - cuts[start[:-1] + 1],
        "charge_1": picks.charge == 1,
        "charge_3": picks.charge == 3,
        "charge_4_up": picks.charge > 3,
        "modifications": mods,
        "is_ragged": ragged,
        "is_shifted": shifted,
    }
    return {
        "charge": picks.charge,
        "sequence": _strings(start, spelt.letters),
        "modified_sequence": spelt.modified_sequence,
        "residue_masses": list_column(start, spelt.masses),
        "theoretical_mz": spelt.mz,
        "decoy": decoy,
        "pair": sequence_keys(index.proteome.letters, picks.position, picks.length, False),
        "position": picks.position,
        "flags": picks.flags.astype(np.uint8),
        "mods": picks.mods,
        "variable_mods": mods,
        "mass_shift": picks.shift,
        "shift_site": (picks.site + 1) * shifted,
        "proteins": list_column(protein_start, names),
        "genes": list_column(protein_start, index.genes.take(protein)),
        "protein_starts": list_column(protein_start, offset.astype(np.int32)),
        "fdr_class": CLASSES.take(np.max([number * kind for number, kind in enumerate(kinds, 1)], axis=0)),
    } | {name: values.astype(np.float32) for name, values in evidence.items()}
