"""Retention times for the entries of a user's library that have none, on the scale of those that have one."""

import zlib

import numpy as np
import pyarrow as pa

from unbraid.formats.libraries.peptidoforms import letters_of, modifications_of, residue_masses
from unbraid.formats.libraries.times import PredictedTimes
from unbraid.models.retention import adapt_retention, eluting_times, fit_gradient
from unbraid.models.sequences import Sequences
from unbraid.models.shipped import shipped
from unbraid.models.summed import Summed, corrected_predictions, summed_predictions
from unbraid.peptides.forms import MAX_SLOTS
from unbraid.runtime.kernels import Array, gather_ranges, starts_of
from unbraid.statistics.folds import fold_of
from unbraid.statistics.robust import robust_spread

MOST_TEACHERS = 20_000  # a budget
SECONDS = 3600.0  # the library's scale is stretched to a usual gradient's, which the retention model expects


def _sequences(entries: pa.Table) -> Sequences:
    """A peptide that is too long for the network is judged by its start."""
    start, masses = residue_masses(entries["sequence"], modifications_of(entries))
    lengths = np.minimum(np.diff(start), MAX_SLOTS - 3)
    zeros = np.zeros(len(entries), np.int64)
    residues = gather_ranges(start[:-1], lengths)
    letters = letters_of(entries["sequence"])[1][residues]
    return Sequences(starts_of(lengths), letters, masses[residues], charge=zeros.astype(np.int8), fold=zeros)


def predicted_times(entries: pa.Table, retention: Array) -> PredictedTimes:
    """For the entries whose `retention` is NaN. If too few others teach the scale, for all, on the network's."""
    network = shipped("retention")
    rows = np.flatnonzero(~np.isnan(retention))
    rows = rows[:: 1 + len(rows) // MOST_TEACHERS]
    if len(rows) and (span := np.ptp(retention[rows])) > 0:
        teachers = entries.take(rows)
        hashes = np.array([zlib.crc32(text.encode()) for text in teachers["sequence"].to_pylist()])
        known = _sequences(teachers)._replace(fold=fold_of(hashes))
        time = retention[rows] * (SECONDS / span)
        model = adapt_retention(Summed.of(network), known, time, np.zeros(len(rows), np.int64))
        if np.isfinite((gradient := fit_gradient(model, known, time)).spread):

            def times_of(sequences: Sequences) -> Array:
                index = corrected_predictions(model, sequences)
                return eluting_times(gradient, index, sequences.fold) * (span / SECONDS)

            untimed = np.flatnonzero(np.isnan(retention))
            error = robust_spread(times_of(known) - retention[rows])[1]
            return PredictedTimes(untimed, times_of(_sequences(entries.take(untimed))), float(error))
    return PredictedTimes(np.arange(len(entries)), summed_predictions(network, _sequences(entries)), 0.0)
