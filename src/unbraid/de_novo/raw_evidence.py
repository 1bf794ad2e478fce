"""Ranking a spectrum's best candidates again, by their ions in the raw points."""

import numpy as np
import pyarrow as pa

from unbraid.de_novo.bonds import describe_all
from unbraid.de_novo.peaks import PeakLists
from unbraid.de_novo.run_model import owners_of
from unbraid.evidence.measuring import Measurer
from unbraid.models.intensities import Intensities
from unbraid.models.sequences import Sequences
from unbraid.runtime.kernels import Array
from unbraid.tables.columns import numbers
from unbraid.tables.groups import ranks_in_groups

MEASURED = 10  # candidates of a spectrum; a budget
LOWEST_SCORE = -5.0  # that its best must reach; a budget
# Log odds for the root of an ion's fit, and more if the spectrum lacks it. Fitted on a simulated run and a real slice.
ION_WEIGHT = 1.5
NEW_ION_WEIGHT = 1.5


def raw_odds(candidates: pa.Table, lists: PeakLists, measurer: Measurer, model: Intensities) -> Array:
    """Relative to the spectrum's first candidate. Those that are not measured get the lowest of their spectrum."""
    row = numbers(candidates["row"])
    score = numbers(candidates["score"])
    rank = ranks_in_groups(row, score)
    top = np.full(len(lists.start), -np.inf)
    top[row[rank == 0]] = score[rank == 0]
    chosen = np.flatnonzero((rank < MEASURED) & (top[row] > LOWEST_SCORE))
    if len(chosen) == 0:
        return np.zeros(len(row))
    # All candidates of a spectrum are read from the same windows.
    mz = numbers(candidates["precursor_mz"])
    isolated = np.where(np.isnan(mz), numbers(candidates["theoretical_mz"]), mz)
    measured = candidates.take(chosen).append_column("isolated_mz", pa.array(isolated[chosen]))
    sequences = Sequences.of(measured)
    ions = measurer.ions(measured).ions
    owner = owners_of(ions.start)
    peak = describe_all(lists, row[chosen], sequences, model)[1]
    weight = ION_WEIGHT + NEW_ION_WEIGHT * (peak[sequences.slot_start[owner] + ions.slot] < 0)
    odds = np.bincount(owner, weight * np.sqrt(ions.values["fit"]), len(chosen)).astype(np.float64)
    first, lowest = np.zeros((2, len(top)))
    first[row[chosen][rank[chosen] == 0]] = odds[rank[chosen] == 0]
    odds = odds - first[row[chosen]]
    np.minimum.at(lowest, row[chosen], odds)
    everyone = lowest[row]
    everyone[chosen] = odds
    return everyone
