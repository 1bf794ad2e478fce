"""What one channel of a labelled precursor leaves in the others.

Ions without a labelled residue are common to all channels. And where channels lie 4 Da apart, the fifth isotope peak
of a light ion falls on the first of the next channel's: about 0.5% of an ion of 1,000 Da, and 6% of one of 2,000.
"""

import numpy as np
import pyarrow as pa
from scipy.special import factorial

from unbraid.chemistry.isotopes import NEUTRONS_PER_DALTON
from unbraid.chemistry.labels import CHANNEL_NAMES
from unbraid.evidence.assays import Assays
from unbraid.evidence.ions import MeasuredIons
from unbraid.models.slots import SERIES
from unbraid.peptides.forms import MAX_SLOTS
from unbraid.quantify.assays import Candidates, padded
from unbraid.runtime.kernels import Array
from unbraid.tables.columns import numbers
from unbraid.tables.quantities import ISOTOPES

# An ion is its channel's own from this many times the expected leak, which averagine tells only roughly.
OWN_FACTOR = 4.0


def _leaked(ion: Array, mass: Array, height: Array, isotope: Array | int = 0) -> Array:
    """What the lighter channels' isotope peaks add to each height. Rows of equal `ion` are one ion in several channels.

    `mass` is that of the monoisotopic peak, and `isotope` the peak that the height is of.
    """
    order = np.lexsort((mass, ion))
    leaked = np.zeros(len(ion))
    isotope = np.broadcast_to(isotope, len(ion))
    for apart in range(1, len(CHANNEL_NAMES)):
        same = ion[order[apart:]] == ion[order[:-apart]]
        light = order[:-apart][same]
        heavy = order[apart:][same]
        steps = np.rint(mass[heavy] - mass[light])
        own = isotope[light]
        ratio = (NEUTRONS_PER_DALTON * mass[light]) ** steps * factorial(own) / factorial(own + steps)
        leaked[heavy] += np.where(steps > 0, ratio * height[light], 0)
    return leaked


def foreign_to_channel(candidates: Candidates, family: Array, ions: MeasuredIons) -> Array:
    """The measured ions that do not speak for their candidate's channel. A precursor's channels share `family`."""
    if not (is_labelled := np.isfinite(candidates.labels)).any():
        return np.zeros(len(ions.slot), bool)
    row = np.repeat(np.arange(len(family)), np.diff(ions.start))
    so_far = np.append(0, np.cumsum(is_labelled))
    first = candidates.start[row]
    end = candidates.start[row + 1]
    bond, series = np.divmod(ions.slot.astype(np.int64), SERIES)
    height = ions.values["height"]
    held = np.where(series % 2, so_far[end] - so_far[first + bond + 1], so_far[first + bond + 1] - so_far[first])
    leaked = _leaked(family[row] * SERIES * MAX_SLOTS + ions.slot, ions.values["mz"] * (1 + series // 2), height)
    return (so_far[end] > so_far[first]) & ((held == 0) | (height < OWN_FACTOR * leaked))


def without_leaks(entries: pa.Table, assays: Assays, area: Array) -> Array:
    """The areas of the entries' fragments and isotopes, less what lighter channels among them add."""
    mass = np.hstack(
        [assays.ions * padded(entries, "charge"), (assays.mz * assays.charge)[:, None].repeat(ISOTOPES, 1)]
    )
    row, column = np.nonzero(np.isfinite(area))
    ion = numbers(entries["family"])[row] * area.shape[1] + column
    isotope = column - assays.ions.shape[1]
    area = area.copy()
    area[row, column] -= _leaked(ion, mass[row, column], area[row, column], isotope.clip(0))
    return area.clip(0)
