"""The peptides whose forms are sought: those that were found unmodified, and the others of their proteins."""

import numpy as np
import pyarrow as pa

from unbraid.models.charges import charge_classes
from unbraid.models.intensities import predict_heights
from unbraid.models.predictors import Predictors
from unbraid.models.retention import eluting_times
from unbraid.models.sequences import Sequences
from unbraid.models.summed import corrected_predictions
from unbraid.peptides.columns import missed_cleavages, spell_out
from unbraid.peptides.digest import FULLY_SPECIFIC, sequence_keys
from unbraid.peptides.forms import MODS_MASK, Picks
from unbraid.peptides.index import Forms, PeptideIndex
from unbraid.runtime.kernels import Array
from unbraid.statistics.fdr import confident_targets
from unbraid.statistics.folds import fold_of
from unbraid.tables.columns import flat_column, list_column, numbers
from unbraid.tables.groups import best_rows, group_numbers

PARENT_FDR = 0.05  # a budget: the forms of a false parent match by chance, as their decoys do
FEWEST_PEPTIDES = 2  # of a protein whose other peptides are parents too
UNSEEN_PER_SEEN = 1.0  # a budget
MEASURED_SHARE = 0.5  # of a parent's heights; the rest is predicted, as a faint one's are noisy
PARENTS = pa.schema(
    [
        *[(name, pa.int64()) for name in ("position", "length", "flags", "mods", "charge", "pair")],
        ("is_seen", pa.bool_()),
        ("is_best", pa.bool_()),  # the strongest charge of its peptide
        *[(name, pa.float64()) for name in ("mz", "time", "mobility", "window_low", "window_high", "log_top_height")],
        ("precursor_intensity", pa.float64()),
        ("heights", pa.list_(pa.float32())),  # by slot, and 1 for the highest
    ]
)


def plain_picks(position: Array, length: Array, flags: Array, mods: Array, charge: Array) -> Picks:
    nothing = np.zeros(len(position), np.int64)
    position, length, flags, mods, charge = (own.astype(np.int64) for own in (position, length, flags, mods, charge))
    return Picks(position, length, flags, mods, nothing, charge, np.zeros(len(position)), nothing)


def sequences_of(index: PeptideIndex, picks: Picks, pair: Array) -> Sequences:
    spelt = spell_out(index, picks)
    return Sequences(spelt.residue_start, spelt.letters, spelt.masses, picks.charge.astype(np.int8), fold_of(pair))


def relative_heights(start: Array, heights: Array) -> Array:
    """Each peptide's over its highest."""
    top = np.maximum.reduceat(np.append(heights, 0), start[:-1])
    return (heights / np.maximum(top, 1e-9).repeat(np.diff(start))).astype(np.float32)


def _seen(owners: pa.Table) -> pa.Table:
    strength = numbers(owners["strength"])
    is_plain = (numbers(owners["mods"]) & MODS_MASK == 0) & (numbers(owners["mass_shift"]) == 0)
    rows = np.flatnonzero(is_plain)
    owners = owners.take(rows[confident_targets(strength[rows], numbers(owners["decoy"])[rows], PARENT_FDR)])
    start, predicted = flat_column(owners["predicted_heights"])
    measured = relative_heights(start, np.sqrt(flat_column(owners["fragment_intensity"])[1]) * (predicted > 0))
    is_best = np.zeros(len(owners), bool)
    is_best[best_rows(group_numbers(owners, ["modified_sequence"]), numbers(owners["strength"]))] = True
    columns = {
        "length": Sequences.of(owners).lengths,
        "mz": owners["theoretical_mz"],
        "is_seen": np.ones(len(owners), bool),
        "is_best": is_best,
        "heights": list_column(start, relative_heights(start, predicted + MEASURED_SHARE * (measured - predicted))),
    }
    return pa.table({name: columns[name] if name in columns else owners[name] for name in PARENTS.names}).cast(PARENTS)


def _unseen_picks(index: PeptideIndex, seen: pa.Table) -> tuple[Picks, Array]:
    """Those without a missed cleavage, first of the proteins with most peptides for their length; and their pairs."""
    best = seen.filter(seen["is_best"])
    found = np.bincount(index.parent_proteins(numbers(best["position"])), minlength=len(index.parent_lengths))
    density = (found >= FEWEST_PEPTIDES) * found / index.parent_lengths
    parts = []
    for forms in index.slices():
        rows = np.flatnonzero((forms.mods & MODS_MASK == 0) & (forms.flags & FULLY_SPECIFIC > 0))
        rows = rows[density[index.parent_proteins(forms.position[rows])] > 0]
        parts.append([column[rows] for column in forms])
    forms = Forms._make(np.concatenate(column) for column in zip(*parts, strict=True))
    picks = plain_picks(*forms[1:], np.ones(len(forms.mass)))
    pair = sequence_keys(index.proteome.letters, picks.position, picks.length, False)
    rows = np.flatnonzero((missed_cleavages(index, picks) == 0) & ~np.isin(pair, numbers(seen["pair"])))
    order = np.lexsort((picks.mods[rows], pair[rows], -density[index.parent_proteins(picks.position[rows])]))
    rows = rows[order[: int(UNSEEN_PER_SEEN * len(best))]]
    return Picks._make(column[rows] for column in picks), pair[rows]


def _unseen(index: PeptideIndex, predictors: Predictors, seen: pa.Table) -> pa.Table:
    """Each at its likeliest charge and its predicted time."""
    models = predictors.models
    picks, pair = _unseen_picks(index, seen)
    if len(pair) == 0:
        return PARENTS.empty_table()
    sequences = sequences_of(index, picks, pair)
    charge = models.charge_share[sequences.fold, charge_classes(sequences)].argmax(axis=1).clip(2)
    sequences = sequences._replace(charge=charge.astype(np.int8))
    columns = picks._asdict() | {
        "charge": charge,
        "pair": pair,
        "mz": spell_out(index, picks._replace(charge=charge)).mz,
        "is_best": np.ones(len(pair), bool),
        "time": eluting_times(
            predictors.gradient, corrected_predictions(models.retention, sequences.uncharged()), sequences.fold
        ),
        "heights": list_column(sequences.slot_start, predict_heights(models.intensities, sequences)),
    }
    return pa.table({name: columns.get(name, np.zeros(len(pair))) for name in PARENTS.names}).cast(PARENTS)


def parents_of(owners: pa.Table, index: PeptideIndex, predictors: Predictors) -> pa.Table:
    """Rows of PARENTS, in order of time. `owners` are the best of each precursor, decoys among them."""
    parents = _seen(owners)
    if len(parents) and index.settings.specificity != "none":
        parents = pa.concat_tables([parents, _unseen(index, predictors, parents)])
    return parents.sort_by("time").combine_chunks()
