"""Finding a precursor's peak in the raw points, and measuring each of its ions there."""

import math
from typing import NamedTuple

from unbraid.raw.points import Box, Points, pearson, probe
from unbraid.runtime.kernels import Array, first_at_or_after, leaf

# In deviations of the run's typical peak: the weight in time, the end of the peak, and the end of its flanks.
WEIGHT, CORE, FLANK = 1.2, 3.0, 7.0
MOBILITY_KERNEL = 1.3
CENTRINGS = 3

# The last axis of what `measure_peaks` fills in.
AREA, NOISE, SIGNAL, CORRELATION, AGREEMENT, TIME_OFFSET, MOBILITY_OFFSET, PPM, VARIANCE = range(9)
MEASURES = 9
SCRATCH_ROWS = 5  # of a kernel's `work`, before the ions' traces


class Sought(NamedTuple):
    """Precursors as kernels take them. `time` and `mobility` are moved onto the peak."""

    precursor: Array  # m/z; 0 in MS1
    ions: Array
    shares: Array
    time: Array
    reach: Array  # seconds on either side
    mobility: Array
    slack: Array  # deviation of the expected mobility, relative to it


class Widths(NamedTuple):
    seconds: float
    cycle: float
    mobility: float  # relative; 0 in data without mobility
    ppm: float


@leaf
def _scans_near(time: Array, apex: float, reach: float, most: int) -> tuple[int, int]:
    first = first_at_or_after(time, 0, len(time), apex - reach)
    return first, min(first_at_or_after(time, first, len(time), apex + reach) - first, most)


@leaf
def _box(sought: Sought, row: int, first: int, widths: Widths, slack: float) -> Box:
    width = sought.mobility[row] * math.hypot(MOBILITY_KERNEL * widths.mobility, slack * sought.slack[row])
    scale = 1 / width if width * widths.mobility > 0 else 0.0
    return Box(first, widths.ppm, sought.mobility[row], scale, sought.precursor[row])


@leaf
def locate_peaks(points: Points, sought: Sought, widths: Widths, taps: Array, work: Array) -> None:
    """Move each time to the scan within its reach where most ions peak together, in the expected proportions.

    `taps` is a matched filter with no response to a level background. `work` is scratch space.
    """
    half = len(taps) // 2
    for row in range(len(sought.time)):
        expected, reach = sought.time[row], sought.reach[row]
        first, size = _scans_near(points.time, expected, reach + half * widths.cycle, work.shape[1])
        whole_trace, ones, product, power, support = work[:SCRATCH_ROWS]
        trace = whole_trace[:size]
        for step in range(size):
            ones[step], product[step], power[step], support[step] = 1.0, 0.0, 1e-30, 0.0
        for ion in range(sought.ions.shape[1]):
            if sought.ions[row, ion] <= 0:
                continue
            probe(points, sought.ions[row, ion], _box(sought, row, first, widths, 1.0), ones, trace)
            weight = math.sqrt(sought.shares[row, ion])
            for step in range(size):
                height = 0.0
                for tap in range(max(0, half - step), min(len(taps), size + half - step)):
                    height += taps[tap] * trace[step + tap - half]
                if height > 0:
                    height /= points.unit[first + step]
                    product[step] += weight * math.sqrt(height)
                    power[step] += height
                    support[step] += weight * math.log1p(height)
        best = 0.0
        for step in range(size):
            offset = abs(points.time[first + step] - expected) / (reach + 0.5 * widths.cycle)
            score = support[step] * (product[step] ** 2 / power[step]) ** 1.5 * (1 - 0.6 * offset * offset)
            if offset <= 1 and score > best:
                best, sought.time[row] = score, points.time[first + step]


@leaf
def measure_peaks(points: Points, sought: Sought, widths: Widths, centrings: int, work: Array, found: Array) -> None:
    """Centre each precursor on its peak, and fill found[row, ion] with the measures named above.

    An area is the trace over its background, the lower of its two flanks, under a Gaussian weight. `work` has
    SCRATCH_ROWS more rows than there are ions, each as long as a peak and its flanks.
    """
    count, deviation = sought.ions.shape[1], WEIGHT * widths.seconds
    weights, offsets, together, others, _ = work[:SCRATCH_ROWS]
    traces = work[SCRATCH_ROWS:]
    for row in range(len(sought.time)):
        first, size, low, high = 0, 0, 0, 0
        for centring in range(centrings + 1):
            apex, reach = sought.time[row], (FLANK if centring == centrings else CORE) * widths.seconds
            first, size = _scans_near(points.time, apex, reach + widths.cycle, work.shape[1])
            low, high, unit, weight_sum = 0, 0, 1e-30, 1e-30
            for step in range(size):
                offsets[step] = (points.time[first + step] - apex) / deviation
                weights[step] = math.exp(-0.5 * offsets[step] ** 2)
                low, high = low + (offsets[step] < -CORE / WEIGHT), high + (offsets[step] <= CORE / WEIGHT)
                unit, weight_sum = unit + weights[step] * points.unit[first + step], weight_sum + weights[step]
            unit /= weight_sum
            box = _box(sought, row, first, widths, 0.0 if centring == centrings else 0.5**centring)
            votes, time_vote, mobility_vote = 1e-30, 0.0, 0.0
            for ion in range(count):
                if sought.ions[row, ion] <= 0:
                    continue
                trace, out = traces[ion, :size], found[row, ion]
                total, mz_offset, mobility_offset, _ = probe(points, sought.ions[row, ion], box, weights, trace)
                before, after, summed, time_offset, square = 0.0, 0.0, 1e-30, 0.0, 0.0
                for step in range(size):
                    before, after = before + trace[step] * (step < low), after + trace[step] * (step >= high)
                    height = trace[step] * weights[step]
                    summed, time_offset = summed + height, time_offset + height * offsets[step]
                    square += height * offsets[step] ** 2
                flanks = min(before / low if low else math.inf, after / (size - high) if size > high else math.inf)
                background = flanks * weight_sum if centring == centrings and flanks < math.inf else 0.0
                net = max(summed - background, 0.0)
                out[AREA], out[SIGNAL] = net * widths.cycle, net * total / summed / unit
                # Beside counting, each scan may have lost a peak under the detector's floor.
                doubt = unit * (summed + background) + (unit * weight_sum) ** 2 + (0.5 * background) ** 2
                out[NOISE] = math.sqrt(doubt) * widths.cycle
                out[TIME_OFFSET], out[MOBILITY_OFFSET], out[PPM] = (
                    time_offset / summed,
                    mobility_offset,
                    mz_offset * widths.ppm,
                )
                out[VARIANCE] = square / summed - (time_offset / summed) ** 2
                # Each ion votes by its expected share and not its height, so an interference cannot outvote the rest.
                vote = (
                    math.sqrt(sought.shares[row, ion])
                    * total
                    / (total + 2 * unit)
                    / (1 + (time_offset / summed) ** 2) ** 2
                )
                votes, time_vote, mobility_vote = (
                    votes + vote,
                    time_vote + vote * time_offset / summed,
                    mobility_vote + vote * mobility_offset,
                )
            if centring < centrings:
                sought.time[row] += 1.2 * deviation * time_vote / votes
                sought.mobility[row] += 1.2 * mobility_vote / votes / box.scale if box.scale > 0 else 0.0

        for step in range(low, high):
            together[step] = 0.0
        for ion in range(count):
            if sought.ions[row, ion] > 0:
                out, summed = found[row, ion], 1e-30
                out[CORRELATION] = pearson(traces[ion, low:high], weights[low:high])
                for step in range(low, high):
                    summed += traces[ion, step]
                trust = math.sqrt(sought.shares[row, ion]) * (0.05 + max(out[CORRELATION], 0.0) ** 2)
                for step in range(low, high):
                    traces[ion, step] *= trust * out[SIGNAL] / (out[SIGNAL] + 2) / summed
                    together[step] += traces[ion, step]
        for ion in range(count):
            if sought.ions[row, ion] > 0:
                for step in range(low, high):
                    others[step] = together[step] - traces[ion, step]
                found[row, ion, AGREEMENT] = pearson(traces[ion, low:high], others[low:high])
