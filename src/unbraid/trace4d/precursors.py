"""Which features count as precursors."""

import numpy as np
import pyarrow as pa

from unbraid.chemistry.masses import ISOTOPE_SPACING, PROTON
from unbraid.raw.scanning import DEVIATIONS, precursor_places
from unbraid.raw.shape import PeakShape
from unbraid.runtime.kernels import Array, gather_ranges
from unbraid.settings import TraceSettings
from unbraid.tables.columns import numbers
from unbraid.tables.store import Lane

PEPTIDE_MASS_PER_NOMINAL = 1.000495  # of the average peptide's composition
# In Da; empirical, and wide enough for nearly all plain peptides.
DEFECT_SLACK = 0.1
DEFECT_SLACK_PER_DALTON = 5e-5
# Two features are one ion within these many deviations (empirical). The first is of the m/z scatter, which is in ppm.
SAME_MZ = 3e-6
SAME_PLACE = 1.5
SURVIVORS_PER_JOIN = 20_000  # a budget
JOINED_COLUMNS = ["mz", "time", "mobility", "faims", "charge", "isotopes"]


def candidate_precursors(features: pa.Table, lane: Lane, settings: TraceSettings) -> pa.Table:
    """The features of MS1, or those of an MS2 lane that lie in its window and so may have survived fragmentation."""
    mz = numbers(features["mz"])
    charge = numbers(features["charge"])
    lowest = np.where(charge > 0, settings.min_signal_to_noise, settings.lone_signal_to_noise)
    keep = numbers(features["signal_to_noise"]) >= lowest
    if lane.kind != "ms1":
        keep &= (charge != 1) & (mz >= lane.low) & (mz < lane.high)
        centre, per_deviation = precursor_places(features)
        keep &= np.abs(mz - centre) * per_deviation <= DEVIATIONS
    if settings.mass_defect_filter:
        mass = (mz - PROTON) * charge
        nominal = mass / PEPTIDE_MASS_PER_NOMINAL
        keep &= (charge == 0) | (np.abs(nominal - np.rint(nominal)) <= DEFECT_SLACK + DEFECT_SLACK_PER_DALTON * mass)
    return features.filter(keep)


def _coincide(known: pa.Table, others: pa.Table, shape: PeakShape) -> Array:
    """Which of `others` coincide with one of `known`, or with one of its isotopes, at a charge that agrees."""
    charge = numbers(known["charge"])
    counts = numbers(known["isotopes"]).astype(np.int64)
    row = np.repeat(np.arange(len(charge)), counts)
    isotope = gather_ranges(np.zeros(len(charge), np.int64), counts)
    mz = numbers(known["mz"])[row] + isotope * ISOTOPE_SPACING / np.maximum(charge[row], 1)
    order = np.argsort(mz, kind="stable")
    reach = SAME_MZ * max(shape.ms1_ppm, shape.ms2_ppm)
    first, end = (np.searchsorted(mz[order], numbers(others["mz"]) * (1 + side * reach)) for side in (-1, 1))
    other = np.repeat(np.arange(others.num_rows), end - first)
    match = row[order[gather_ranges(first, end - first)]]
    mobility = numbers(known["mobility"])[match]
    other_charge = numbers(others["charge"])[other]
    same = np.abs(numbers(known["time"])[match] - numbers(others["time"])[other]) <= SAME_PLACE * shape.seconds
    same &= np.abs(numbers(others["mobility"])[other] - mobility) <= SAME_PLACE * shape.mobility * mobility
    same &= numbers(known["faims"])[match] == numbers(others["faims"])[other]
    same &= (charge[match] == other_charge) | (charge[match] == 0) | (other_charge == 0)
    return np.bincount(other[same], minlength=others.num_rows) > 0


def _seen_in(known: pa.Table, others: pa.Table, shape: PeakShape) -> Array:
    """`_coincide` for a stretch of time after another. A join on m/z over a whole run grows with its length squared."""
    known = known.select(JOINED_COLUMNS).sort_by("time")
    others = others.select(JOINED_COLUMNS).combine_chunks()
    known_time = numbers(known["time"])
    time = numbers(others["time"])
    seen = np.zeros(len(time), bool)
    by_time = np.argsort(time)
    margin = 2 * SAME_PLACE * shape.seconds
    for at in range(0, len(time), SURVIVORS_PER_JOIN):
        rows = by_time[at : at + SURVIVORS_PER_JOIN]
        first, end = np.searchsorted(known_time, [time[rows[0]] - margin, time[rows[-1]] + margin])
        seen[rows] = _coincide(known.slice(first, end - first), others.take(rows), shape)
    return seen


def merge_precursors(from_ms1: pa.Table, survivors: pa.Table, shape: PeakShape) -> pa.Table:
    """All of MS1's precursors, and the survivors that it missed, in order of time.

    A lone peak in a window is nearly always a fragment, so it counts only where MS1 shows fewer envelopes than MS2.
    """
    charged = numbers(survivors["charge"]) > 0
    if np.count_nonzero(numbers(from_ms1["charge"])) > charged.sum():
        survivors = survivors.filter(charged)
    merged = pa.concat_tables([from_ms1, survivors.filter(~_seen_in(from_ms1, survivors, shape))])
    return merged.take(np.argsort(numbers(merged["time"]), kind="stable")).combine_chunks()
