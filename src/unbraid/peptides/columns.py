"""The columns of the candidates table that follow from a form alone."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.chemistry.masses import PROTON, WATER
from unbraid.peptides.digest import FULLY_SPECIFIC, SPECIFIC_ENDS, sequence_keys
from unbraid.peptides.forms import FIRST, LAST, Picks, count_mods, spell, unpacked
from unbraid.peptides.index import PeptideIndex
from unbraid.peptides.proteome import CUT, Proteome, places_of
from unbraid.runtime.kernels import Array, gather_ranges, starts_of
from unbraid.tables.candidates import DECOY_PREFIX, RESPELLINGS
from unbraid.tables.columns import list_column, text_column

# Later classes win. Refine adds "no MS1".
SEPARATE = "separate FASTA"
RAGGED_WITHOUT_MS1 = "semi-specific, no MS1"
RAGGED_CLASSES = ("semi-specific", RAGGED_WITHOUT_MS1)
VARIANT = "substitution"  # the class of the derived forms that are such
CLASSES = pa.array(["plain", "modified", "singly charged", "semi-specific", "shifted", SEPARATE])


class Spelt(NamedTuple):
    residue_start: Array
    letters: Array
    masses: Array
    modified_sequence: pa.Array
    mz: Array


def spell_out(index: PeptideIndex, picks: Picks) -> Spelt:
    letters, masses, text_start, text = spell(index.chemistry, index.proteome.letters, picks)
    start = starts_of(picks.length)
    mz = (np.add.reduceat(masses, start[:-1]) + WATER) / picks.charge + PROTON
    return Spelt(start, letters, masses, text_column(text_start, text.copy()), mz)


def missed_cleavages(index: PeptideIndex, picks: Picks) -> Array:
    """Counted in the protein. On a decoy's own letters, its target's KP would be a site, and give the label away.

    A site that a modification blocks is not missed.
    """
    letters, bounds = index.proteome[:2]
    bonds = picks.length.astype(np.int64) - 1
    cuts = starts_of(bounds[gather_ranges(picks.position + 1, bonds)] & CUT)
    missed = np.diff(cuts[starts_of(bonds)])
    if index.chemistry.uncut.any():
        rule, slot = unpacked(picks.mods)
        pick, mod = np.nonzero(rule >= 0)
        site = (slot[pick, mod] - 1).clip(0, bonds[pick])
        place = picks.position[pick] + site
        blocks = index.chemistry.uncut[rule[pick, mod], :, letters[place]]
        before = blocks[:, FIRST] & (site > 0) & (bounds[place] & CUT > 0)
        after = blocks[:, LAST] & (site < bonds[pick]) & (bounds[place + 1] & CUT > 0)
        missed -= np.bincount(pick[before | after], minlength=len(missed))
    return missed


def _respellings(proteome: Proteome, picks: Picks, protein_start: Array, place: Array) -> Array:
    """For each of a target's proteins, a bit for every residue that is I there and L here, or the reverse."""
    pick = np.arange(len(picks.length)).repeat(np.diff(protein_start))
    links = np.flatnonzero((place != picks.position[pick]) & (picks.decoy[pick] == 0))
    length = picks.length[pick[links]].astype(np.int64)
    site = gather_ranges(np.zeros_like(length), length)
    link = links.repeat(length)
    differs = proteome.letters[place[link] + site] != proteome.letters[picks.position[pick[link]] + site]
    bits = np.zeros(len(place), np.int64)
    np.add.at(bits, link[differs], 1 << site[differs])
    return bits


def _is_ragged(index: PeptideIndex, picks: Picks) -> Array:
    return (picks.flags & FULLY_SPECIFIC == 0) & (index.settings.specificity != "none")


def protein_places(index: PeptideIndex, picks: Picks) -> tuple[Array, Array]:
    """As `places_of`, with the ends that the search asks for."""
    ends = np.where(_is_ragged(index, picks), 1, 2 * (SPECIFIC_ENDS[index.settings.specificity] > 0))
    return places_of(index.proteome, picks.position, picks.length, ends)


def form_columns(
    index: PeptideIndex, picks: Picks, spelt: Spelt, places: tuple[Array, Array] | None = None
) -> dict[str, Array | pa.Array]:
    """Declared columns, and as float32 the evidence that the peptide gives whatever the spectrum.

    `places` stand in for the `protein_places` of a peptide that the index does not have.
    """
    settings = index.settings
    start = spelt.residue_start
    decoy = picks.decoy > 0
    ragged = _is_ragged(index, picks)
    protein_start, place = places or protein_places(index, picks)
    protein = np.searchsorted(index.proteome.protein_ends, place)
    offset = place - 1 - np.append(0, index.proteome.protein_ends)[protein]
    prefix = pa.array(["", DECOY_PREFIX]).take(np.repeat(decoy, np.diff(protein_start)).astype(np.int8))
    names = pc.binary_join_element_wise(prefix, index.protein_names.take(protein), "")
    mods = count_mods(picks.mods)
    shifted = picks.shift != 0
    is_singly_charged = (picks.charge == 1) & (settings.specificity != "none")
    kinds = mods > 0, is_singly_charged, ragged, shifted, index.is_separate(picks.position)
    evidence = {
        "log_length": np.log(picks.length),
        "missed_cleavages": missed_cleavages(index, picks),
        "charge_1": picks.charge == 1,
        "charge_3": picks.charge == 3,
        "charge_4_up": picks.charge > 3,
        "modifications": mods,
        "is_ragged": ragged,
        "is_shifted": shifted,
    }
    return {
        "charge": picks.charge,
        "sequence": text_column(start, spelt.letters),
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
        RESPELLINGS: list_column(protein_start, _respellings(index.proteome, picks, protein_start, place)),
        "fdr_class": CLASSES.take(np.max([number * kind for number, kind in enumerate(kinds, 1)], axis=0)),
    } | {name: values.astype(np.float32) for name, values in evidence.items()}
