"""CorrDIA, on features and extended to mobility: a precursor takes the fragments whose profiles resemble its own."""

import math

import numpy as np
import pyarrow as pa

from unbraid.chemistry.masses import PROTON
from unbraid.demux.anchored import spectra_table
from unbraid.demux.chromatograms import Chromatograms, in_time_order, lay_out
from unbraid.raw.profiles import PROFILE_REACH, elution_profiles, sample_profile, scans_around
from unbraid.raw.shape import PeakShape, mobility_scale
from unbraid.runtime.kernels import Array, kernel, starts_of
from unbraid.settings import DemuxSettings
from unbraid.tables.columns import numbers
from unbraid.tables.groups import ranks_in_groups
from unbraid.tables.store import RunStore

NEAR = 1.5  # deviations of time and of mobility beyond which no cosine is weights taking
UNKNOWN_CHARGE = 2


@kernel
def similar_fragments(
    fragments: Chromatograms,
    scans: Array,
    time: Array,
    mobility: Array,
    profiles: Array,
    shape: PeakShape,
    lowest: float,
) -> tuple[Array, Array, Array]:
    """Precursor, fragment and cosine of each pair above `lowest`; the cosine is over time and mobility together."""
    low = np.searchsorted(fragments.time, time - NEAR * shape.seconds)
    high = np.searchsorted(fragments.time, time + NEAR * shape.seconds)
    pairs = np.empty((2, (high - low).sum()), np.int32)
    cosines = np.empty((high - low).sum(), np.float32)
    count = 0
    for precursor in range(len(time)):
        first, end = scans_around(scans, time[precursor], PROFILE_REACH * shape.seconds)
        profile = sample_profile(profiles[precursor], time[precursor], shape.seconds, scans[first:end])
        trace = np.empty(end - first)
        scale = mobility_scale(mobility[precursor], shape.mobility)
        for fragment in range(low[precursor], high[precursor]):
            along = (fragments.mobility[fragment] - mobility[precursor]) * scale
            if abs(along) > NEAR:
                continue
            lay_out(fragments, fragment, first, trace)
            product = 0.0
            own = 1e-30
            other = 1e-30
            for step in range(len(trace)):
                product = product + trace[step] * profile[step]
                own = own + profile[step] ** 2
                other = other + trace[step] ** 2
            cosine = product / math.sqrt(own * other) * math.exp(-along * along / 4)
            if cosine > lowest:
                pairs[0, count] = precursor
                pairs[1, count] = fragment
                cosines[count] = cosine
                count += 1
    return pairs[0, :count], pairs[1, :count], cosines[:count]


def cosine_spectra(
    store: RunStore,
    lane: int,
    fragments: pa.Table,
    precursors: pa.Table,
    feature: Array,
    shape: PeakShape,
    settings: DemuxSettings,
) -> pa.Table:
    """Of the precursors that peak in one scan, those with the most fragments each give a spectrum."""
    features = Chromatograms.of(in_time_order(fragments))
    scans = store.scans(lane, "time")
    time = numbers(precursors["time"])
    mobility = numbers(precursors["mobility"]).astype(np.float64)
    profiles = elution_profiles(precursors, store, shape)
    owner, fragment, cosine = similar_fragments(features, scans, time, mobility, profiles, shape, settings.min_cosine)
    height = features.intensity[fragment] * cosine**4
    place = ranks_in_groups(np.searchsorted(scans, time), np.bincount(owner, minlength=len(time)))
    kept = (place[owner] < settings.precursors_per_scan) & (ranks_in_groups(owner, height) < settings.max_peaks)
    owner = owner[kept]
    fragment = fragment[kept]
    height = height[kept]
    mz = ((features.mz[fragment] - PROTON) * features.charge[fragment].clip(1) + PROTON).astype(np.float32)
    order = np.lexsort((mz, owner))
    charge = numbers(precursors["charge"])
    precursors = precursors.drop_columns("charge").append_column(
        "charge", pa.array(np.where(charge, charge, UNKNOWN_CHARGE))
    )
    start = starts_of(np.bincount(owner, minlength=len(time)))
    return spectra_table(precursors, feature, [store.lanes[lane]], start, mz[order], height[order])
