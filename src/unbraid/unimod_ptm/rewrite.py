"""Between rows of candidates and the arrays in which their modifications are placed."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.chemistry.masses import PROTON, WATER
from unbraid.chemistry.modifications import parse_rules
from unbraid.peptides.columns import VARIANT
from unbraid.peptides.forms import C_TERM, N_TERM, RESIDUE, unpacked
from unbraid.runtime.kernels import Array, gather_ranges, starts_of
from unbraid.settings import IndexSettings
from unbraid.tables.candidates import SITE_CURVES
from unbraid.tables.columns import flat_column, list_column, numbers, text_bytes, with_columns
from unbraid.unimod_ptm.catalogue import Entry, name_of
from unbraid.unimod_ptm.placing import SHIFT, UNUSED, Modified, Placed, Tables

SURE_SUBSTITUTION = 0.4  # if no tempering gives its site this probability, the shift keeps its mass
SAME_MASS = 0.001  # Da; names this close in mass
AS_LIKELY = 0.2  # and this close in prior, fit equally
PRIOR_UNIT = 0.002  # half the prior of the rarest name, so that `shift_prior` parts a rare name from none
SECOND_ISOMER = 1 << 61  # a bit that no competition's number uses


def modified_of(candidates: pa.Table, shift: Array, reach: Array, spectrum: Array, teaches: Array) -> Modified:
    start = flat_column(candidates["residue_masses"])[0]
    length = np.diff(start)[:, None]
    rule, slot = (np.pad(own, ((0, 0), (0, 1)), constant_values=-1) for own in unpacked(numbers(candidates["mods"])))
    rule[rule < 0] = UNUSED
    slot = np.where(numbers(candidates["decoy"])[:, None] & (slot > 1) & (slot < length), length + 1 - slot, slot)
    rows = np.flatnonzero(shift)
    last = numbers(candidates["variable_mods"])[rows]
    rule[rows, last] = SHIFT
    slot[rows, last] = numbers(candidates["shift_site"])[rows]
    charge = numbers(candidates["charge"]).astype(np.int64)
    letters = text_bytes(candidates["sequence"])
    flags = numbers(candidates["flags"])
    is_variant = numbers(pc.equal(candidates["fdr_class"], VARIANT))
    return Modified(start, letters, charge, flags, rule, slot, shift, reach, is_variant, spectrum, teaches)


def _equal_names(entries: list[Entry], used: Array) -> list[str]:
    """The name of each used entry, followed by those that fit its site and its mass as well."""
    masses = np.array([entry.mass for entry in entries])
    names = []
    for entry in (entries[number] for number in used):
        near = entries[slice(*np.searchsorted(masses, [entry.mass - SAME_MASS, entry.mass + SAME_MASS]))]
        rivals = [
            e.name
            for e in near
            if (e.kind, e.letter) == (entry.kind, entry.letter) and e.prior >= AS_LIKELY * entry.prior
        ]
        names.append(" | ".join(dict.fromkeys([entry.name, *rivals])))
    return names


def _texts(format: str, values: Array) -> pa.Array:
    return pa.array(np.char.mod(format, values), pa.string())


def _joined(start: Array, *parts: pa.Array) -> pa.Array:
    return pc.binary_join(list_column(start, pc.binary_join_element_wise(*parts, "")), "")


def _scatter(base: pa.Array, rows: Array, values: pa.Array) -> pa.Array:
    source = np.arange(len(base))
    source[rows] = len(base) + np.arange(len(rows))
    return pa.concat_arrays([base, values]).take(source)


def rewritten(
    candidates: pa.Table,
    peptides: Modified,
    placed: Placed,
    tempering: int,
    tables: Tables,
    entries: list[Entry],
    search: IndexSettings,
) -> pa.Table:
    """The candidates as placed, followed by their second isomers. `tempering` is the run's own."""
    row, isomer = np.nonzero((placed.probability[..., tempering] >= 0).any(axis=2).T)[::-1]
    candidates = candidates.take(row)
    entry = placed.entry[row, isomer]
    chemistry = tables.chemistry
    length = np.diff(peptides.start)[row]
    start = starts_of(length)
    slot_start = starts_of(length + 2)
    letters = peptides.letters[gather_ranges(peptides.start[row], length)]
    owner = np.repeat(np.arange(len(row)), length + 2)
    slot = gather_ranges(0 * length, length + 2)
    kind = np.where(slot == 0, N_TERM, np.where(slot > length[owner], C_TERM, RESIDUE))
    residue = start[owner] + (slot - 1).clip(0, length[owner] - 1)
    mass = chemistry.fixed_mass[kind, letters[residue]]
    rules = parse_rules(search.variable_mods, "--variable-mods")
    labels = pa.array(["", *(rule.label for rule in rules + parse_rules(search.fixed_mods, "--fixed-mods"))])
    fixed_label = chemistry.fixed_label[kind, letters[residue]]
    inside = chemistry.inside_mass[0, kind, letters[residue]]
    label = labels.take(fixed_label * (inside == 0))

    holder, mod = np.nonzero(peptides.rule[row] != UNUSED)
    rule = placed.rule[row[holder], isomer[holder], mod]
    at = slot_start[holder] + placed.slot[row[holder], isomer[holder], mod]
    curves = placed.probability[row[holder], isomer[holder], mod]
    probability = curves[:, tempering]
    variable = rule >= 0
    mass[at[variable]] += chemistry.delta[rule[variable], kind[at[variable]], letters[residue[at[variable]]]]
    label = _scatter(label, at[variable], labels.take(rule[variable] + 1))

    shifted = holder[~variable]
    where = at[~variable]
    new_letter = np.array([known.new_letter for known in entries] + [0])[entry[shifted]]
    unsure = (new_letter > 0) & (curves[~variable].max(axis=1, initial=0) < SURE_SUBSTITUTION)
    chosen = np.where(unsure, -1, entry[shifted])
    new_letter = new_letter * ~unsure
    named = chosen >= 0
    fixed = mass[where] - inside[where] - tables.plain_mass[letters[residue[where]]] * (kind[where] == RESIDUE)
    shift = np.where(named, tables.names.mass[chosen] - fixed, peptides.shift[row[shifted]].round(4))
    mass[where] += shift
    used, which = np.unique(entry[shifted].clip(0), return_inverse=True)
    label = _scatter(
        label,
        where,
        pc.if_else(
            named, pa.array([entries[n].label for n in used], pa.string()).take(which), _texts("[%+.4f]", shift + fixed)
        ),
    )
    names = pc.if_else(
        entry[shifted] >= 0, pa.array(_equal_names(entries, used), pa.string()).take(which), _texts("%+.4f", shift)
    )
    letters[residue[where[new_letter > 0]]] = new_letter[new_letter > 0]

    singles = pa.array(letters.view("S1")).cast(pa.string())
    dotted = pc.if_else((kind == C_TERM) & numbers(pc.not_equal(label, "")), ".", "")
    masses = np.bincount(residue, mass, len(letters))
    nothing = pa.repeat("", len(row))
    all_names = _scatter(
        pa.array([name_of(rule) for rule in rules] + [""]).take(np.where(variable, rule, len(rules))),
        np.flatnonzero(~variable),
        names,
    )
    mod_start = starts_of(np.bincount(holder, minlength=len(row)))
    site = residue[at] - start[holder] + 1
    columns: dict[str, Any] = {
        "sequence": _joined(start, singles),
        "modified_sequence": _joined(
            slot_start,
            pc.if_else(kind == RESIDUE, singles.take(residue), dotted),
            labels.take(fixed_label * (inside != 0)),
            label,
        ),
        "residue_masses": list_column(start, masses),
        "theoretical_mz": (np.add.reduceat(masses, start[:-1]) + WATER) / peptides.charge[row] + PROTON,
        "mass_shift": np.bincount(shifted, shift, len(row)),
        "shift_site": np.bincount(shifted, site[~variable], len(row)).astype(np.int8),
        "shift_name": _scatter(nothing, shifted, names),
        "shift_unimod": np.bincount(shifted, np.array([e.unimod for e in entries] + [0])[chosen], len(row)).astype(
            np.int32
        ),
        "site_confidence": np.minimum.reduceat(probability, mod_start[:-1]).astype(np.float32),
        "mod_sites": list_column(mod_start, site.astype(np.int8)),
        "mod_names": list_column(mod_start, all_names),
        "mod_probabilities": list_column(mod_start, probability.astype(np.float32)),
        SITE_CURVES: list_column(mod_start * curves.shape[1], curves.ravel()),
        "shift_prior": np.bincount(
            shifted, np.log1p(np.where(named, tables.names.prior[chosen], 0) / PRIOR_UNIT), len(row)
        ).astype(np.float32),
        # A second isomer is no alternative to the first, so it gets a competition of its own.
        "contest": np.where(isomer, numbers(candidates["contest"]) ^ SECOND_ISOMER, numbers(candidates["contest"])),
    }
    return with_columns(candidates, columns)
