"""What the raw points hold where a candidate's highest ions are expected, however little that is.

The measured ions are those that fit. A faint peptide has few such. Its evidence is a lone point here and there, and the
absence of an ion says nothing where that would be too faint to see. So each of the highest ions gets a record.
"""

import math
from typing import Any

import numpy as np
import pyarrow as pa

from unbraid.raw.points import pearson
from unbraid.runtime.kernels import Array, kernel, leaf
from unbraid.tables.columns import whole

SIGHTED_IONS = 16  # a budget; twelve lose 1% of the precursors, and twenty gain nothing
NO_SLOT = -1
TOP_LEVEL = 255
# The values that have the top level. Each of the fields below is a level, so that a candidate takes little room.
TOP_LOG_COUNT = 8.0  # ln(1 + noise units)
TOP_OFFSET = 4.0
TOP_RATE = 2.0
LEAST_CORRELATION = 0.05  # that an ion's say in the consensus is multiplied by
MEASURES = (
    "expected",  # the root of its intensity, relative to the highest
    "count",
    "fit",  # this and the next five are as in ION
    "correlation",
    "agreement",
    "time_offset",
    "mobility_offset",
    "mass_error",
    "mz_offset",  # in kernel widths, whatever the count
    "count_below",  # this and the next three are of the peaks one isotope away, and are 0 for an ion that does not fit
    "count_above",
    "correlation_below",
    "correlation_above",
    "isotope_rate",  # what is expected of the peak above
    "phosphates",  # on its serines and threonines; the next two are of the ion that has lost one as H3PO4
    "count_lost",
    "correlation_lost",
    "is_shared",  # with a stronger candidate
)
SIGHTING = np.dtype([("slot", "i2"), ("chance_bin", "i2"), *((name, "u1") for name in MEASURES)], align=True)


@leaf
def level(value: float, top: float) -> int:
    return int(min(abs(value) / top, 1.0) * TOP_LEVEL + 0.5)


@leaf
def count_level(noise_units: float) -> int:
    return level(math.log1p(noise_units), TOP_LOG_COUNT)


@leaf
def correlation_level(correlation: float) -> int:
    return level(1 + correlation, 2.0)


def counts_of(levels: Array) -> Array:
    """The inverse of `count_level`."""
    return np.expm1(levels * np.float32(TOP_LOG_COUNT / TOP_LEVEL))


@kernel
def expected_sightings(slot_start: Array, heights: Array) -> Array:
    """[candidate, SIGHTED_IONS]: empty records for the slots with the greatest `heights`, highest first."""
    sightings = np.zeros((len(slot_start) - 1, SIGHTED_IONS), SIGHTING)
    highest = np.empty(SIGHTED_IONS, np.float32)
    slots = np.empty(SIGHTED_IONS, np.int16)
    for row in range(len(sightings)):
        highest[:] = 0
        slots[:] = NO_SLOT
        for slot in range(slot_start[row + 1] - slot_start[row]):
            height = heights[slot_start[row] + slot]
            at = SIGHTED_IONS - 1
            if height > highest[at]:
                while at and highest[at - 1] < height:
                    highest[at] = highest[at - 1]
                    slots[at] = slots[at - 1]
                    at -= 1
                highest[at] = height
                slots[at] = slot
        for at in range(SIGHTED_IONS):
            sightings[row, at].slot = slots[at]
            sightings[row, at].expected = level(np.float64(highest[at]), 1.0)
    return sightings


@leaf
def note_peak(
    sighting: Any, noise_units: float, fit: float, correlation: float, offsets: tuple[float, float, float, float]
) -> None:
    """`offsets` are in time and in mobility, and then the mass error and the offset in m/z."""
    sighting.count = max(count_level(noise_units), 1)
    sighting.fit = level(fit, 1.0)
    sighting.correlation = correlation_level(correlation)
    sighting.time_offset = level(offsets[0], TOP_OFFSET)
    sighting.mobility_offset = level(offsets[1], TOP_OFFSET)
    sighting.mass_error = level(offsets[2], TOP_OFFSET)
    sighting.mz_offset = level(offsets[3], TOP_OFFSET)


@leaf
def note_isotopes(sighting: Any, noise_units: tuple[float, float], correlations: tuple[float, float]) -> None:
    """Each is of the peak below and of the peak above."""
    sighting.count_below = count_level(noise_units[0])
    sighting.count_above = count_level(noise_units[1])
    sighting.correlation_below = level(max(correlations[0], 0.0), 1.0)
    sighting.correlation_above = level(max(correlations[1], 0.0), 1.0)


@leaf
def consensus_share(expected: int, correlation: float, noise_units: float) -> float:
    """An ion's say in the candidate's own elution profile."""
    return expected * max(correlation, LEAST_CORRELATION) * noise_units / (noise_units + 1)


@leaf
def add_sighted_agreement(sightings: Array, traces: Array, consensus: Array, others: Array) -> None:
    """Correlate each of one candidate's `traces` with the sum of the rest. The last two are room for a trace."""
    consensus[:] = 0.0
    for at in range(len(sightings)):
        for step in range(len(consensus) if sightings[at].count else 0):
            consensus[step] += traces[at, step]
    for at in range(len(sightings)):
        if sightings[at].count:
            for step in range(len(consensus)):
                others[step] = consensus[step] - traces[at, step]
            sightings[at].agreement = correlation_level(pearson(traces[at], others))


def mark_shared(sightings: Array, start: Array, slot: Array, shared: Array) -> None:
    """`start` and `slot` are those of the candidates' measured ions, and `shared` has a flag for each of these."""
    ions = np.flatnonzero(shared)
    row = np.searchsorted(start, ions, "right") - 1
    which, place = np.nonzero(sightings["slot"][row] == slot[ions, None])
    sightings["is_shared"][row[which], place] = TOP_LEVEL


def sightings_column(sightings: Array) -> pa.Array:
    kind = pa.binary(SIGHTED_IONS * SIGHTING.itemsize)
    return pa.FixedSizeBinaryArray.from_buffers(kind, len(sightings), [None, pa.py_buffer(sightings.view(np.uint8))])


def sightings_of(column: pa.Array | pa.ChunkedArray) -> Array:
    """A copy; the inverse of `sightings_column`."""
    column = whole(column)
    if len(column) == 0:
        return np.zeros((0, SIGHTED_IONS), SIGHTING)
    rows = np.frombuffer(column.buffers()[1], np.uint8, (column.offset + len(column)) * column.type.byte_width)
    return rows.reshape(-1, column.type.byte_width)[column.offset :].copy().view(SIGHTING)
