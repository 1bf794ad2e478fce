"""Evidence from the window above a candidate's own, which a narrow window leaves its heavier isotopes to.

With windows of 2 Th, a doubly charged precursor at 600.8 has one isotope in 599 to 601, and the others in 601 to 603.
Those scans are a second, independent look at its fragments, and in them a fragment's second isotope is often higher
than its first. A faint peptide gives so few ions that each of these counts.
"""

import numpy as np
import pyarrow as pa

from unbraid.chemistry.masses import ISOTOPE_SPACING
from unbraid.evidence.features import Evidence
from unbraid.evidence.measuring import MEASURED_BY, Measured, Measurer
from unbraid.models.sequences import Sequences
from unbraid.raw.views import passed_isotopes
from unbraid.runtime.kernels import Array, starts_of
from unbraid.tables.columns import list_column, numbers, with_columns
from unbraid.tables.store import RunStore

NARROW = 5.0  # Th; wider windows cut too few envelopes for a second measurement to pay
LEAST_SHARE = 0.15  # of a precursor's ions, for the next window to be read
JUST_ABOVE = 0.01  # Th


def has_narrow_windows(store: RunStore) -> bool:
    widths = [lane.high - lane.low for lane in store.lanes if lane.kind == "dia"]
    return bool(widths) and bool(np.median(widths) <= NARROW)


def _one_neutron_heavier(sequences: Sequences) -> pa.Array:
    """Residue masses that give each ion's second isotope, as a b ion holds the first residue and a y ion the last."""
    masses = sequences.masses.copy()
    masses[np.r_[sequences.start[:-1], sequences.start[1:] - 1]] += ISOTOPE_SPACING
    return list_column(sequences.start, masses)


def next_window_evidence(
    candidates: pa.Table, sequences: Sequences, predicted: Array, own: Measured, measurer: Measurer
) -> Evidence:
    """`predicted` holds the heights by candidate and slot. A run with wide windows gets no such evidence."""
    if not (measurer.store.scanning or has_narrow_windows(measurer.store)):
        return {}
    top = own.windows[1]
    share = passed_isotopes(numbers(candidates["theoretical_mz"]), sequences.charge, top, np.inf)[0] * (top > 0)
    rows = np.flatnonzero(share >= LEAST_SHARE)
    everyone = np.arange(len(top))
    above = {"isolated_mz": top[rows] + JUST_ABOVE}
    candidates = candidates.select(MEASURED_BY)
    heavier = with_columns(candidates, {"residue_masses": _one_neutron_heavier(sequences)})

    looks = {"own_window_isotope": everyone}
    evidence = {}
    tables = [with_columns(heavier, {"isolated_mz": heavier["theoretical_mz"]})]
    if not measurer.store.scanning:  # whose points hold all isotopes that passed, whatever their bin
        looks |= {"next_window": rows, "next_window_isotope": rows}
        tables += [with_columns(table.take(rows), above) for table in (candidates, heavier)]
        evidence["next_window_share"] = share
    ions, weights, _ = measurer.ions(pa.concat_tables(tables))
    row = np.concatenate(list(looks.values())).repeat(np.diff(ions.start))
    height = predicted[sequences.slot_start[row] + ions.slot]
    ends = ions.start[starts_of(np.array(list(map(len, tables))))]
    sums = {"weight": weights * height, "present": height**2 * np.sqrt(ions.values["fit"])}
    for look, first, end in zip(looks, ends, ends[1:], strict=False):
        evidence |= {
            f"{look}_{name}": np.bincount(row[first:end], own[first:end], len(top)) for name, own in sums.items()
        }
    return evidence
