"""Two modifications can weigh as much as one, or as none. The simpler form is then a candidate too.

The search keeps few candidates for a spectrum, and the many arrangements of the two would crowd it out.
"""

from itertools import permutations

import numpy as np
import pyarrow as pa

from unbraid.peptides.columns import form_columns, spell_out
from unbraid.peptides.forms import C_TERM, N_TERM, RESIDUE, Picks, repacked, unpacked
from unbraid.peptides.index import PeptideIndex
from unbraid.runtime.kernels import Array
from unbraid.tables.columns import flat_column, numbers, with_columns
from unbraid.tables.groups import group_numbers

SAME_MASS = 1e-3  # Da; the same atoms, as far as users' masses are rounded


def _simpler(index: PeptideIndex, position: Array, length: Array, mods: Array) -> tuple[Array, Array]:
    """Rows, and for each the packed modifications of a form of its mass with one or two fewer."""
    rule, slot = unpacked(mods)
    kind = np.where(slot == 0, N_TERM, np.where(slot > length[:, None], C_TERM, RESIDUE))
    letter = index.proteome.letters[position[:, None] + (slot - 1).clip(0, length[:, None] - 1)]
    delta = np.where(rule >= 0, index.chemistry.delta[rule, kind, letter], np.nan)
    with_none = np.concatenate([np.zeros_like(index.chemistry.delta[:1]), index.chemistry.delta])
    parts = []
    for kept, removed in permutations(range(rule.shape[1]), 2):
        both = delta[:, kept] + delta[:, removed]
        choice, rows = np.nonzero(np.abs(with_none[:, kind[:, kept], letter[:, kept]] - both) < SAME_MASS)
        own = rule[rows]
        own[:, kept] = choice - 1
        own[:, removed] = -1
        parts.append([rows, repacked(mods[rows], own, slot[rows])])
    rows, simpler = np.hstack(parts)
    return rows, simpler


def with_simpler_forms(candidates: pa.Table, index: PeptideIndex) -> pa.Table:
    """Targets and decoys alike. Each new one has the spectrum, and the search's scores, of the form it comes from."""
    rows = np.flatnonzero((numbers(candidates["variable_mods"]) > 1) & (numbers(candidates["mass_shift"]) == 0))
    if len(rows) == 0:
        return candidates
    length = np.diff(flat_column(candidates["residue_masses"])[0])
    chosen, mods = _simpler(
        index, numbers(candidates["position"])[rows], length[rows], numbers(candidates["mods"])[rows]
    )
    if len(chosen) == 0:
        return candidates
    added = candidates.take(rows[chosen])
    position, flags, decoy, charge = (
        numbers(added[name]).astype(np.int64) for name in ("position", "flags", "decoy", "charge")
    )
    no_site = np.zeros(len(added), np.int64)
    picks = Picks(position, length[rows[chosen]], flags, mods, decoy, charge, np.zeros(len(added)), no_site)
    columns = form_columns(index, picks, spell_out(index, picks))
    added = with_columns(added, columns).select(candidates.column_names).cast(candidates.schema)
    both = pa.concat_tables([candidates, added])
    first = np.unique(group_numbers(both, ["contest", "time", "modified_sequence", "charge"]), return_index=True)[1]
    return both.take(np.union1d(np.arange(len(candidates)), first))
