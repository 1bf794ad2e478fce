"""The protein ends that the enzyme did not make."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.formats.exports.matrices import PROTEIN
from unbraid.peptides.proteome import among
from unbraid.quantify.places import Places
from unbraid.runtime.kernels import Array

# After von Heijne (1986): a signal peptide has a hydrophobic core, and small residues one and three before its cut.
SIGNAL_LENGTHS = 14, 45
SMALL = "AGSCT"
UNCHARGED = "AGSCTVIL"
HYDROPHOBIC = "ACFILMVW"
CORE_LENGTH = 10
CORE_HYDROPHOBIC = 8
KEYS = ["Protein.Group", "Terminus", "Position"]


def _origins(places: Places, rows: Array) -> Array:
    """For new N-termini: 1 after the start methionine, 2 after a likely signal peptide, and otherwise 0."""
    before = places.before[rows]
    ahead = places.stretches(rows, np.full(len(rows), -SIGNAL_LENGTHS[1]), SIGNAL_LENGTHS[1])
    cores = np.lib.stride_tricks.sliding_window_view(among(HYDROPHOBIC, ahead[:, :-3]), CORE_LENGTH, axis=1)
    is_signal = (before >= SIGNAL_LENGTHS[0]) & (before <= SIGNAL_LENGTHS[1])
    is_signal &= among(SMALL, ahead[:, -1]) & among(UNCHARGED, ahead[:, -3])
    is_signal &= cores.sum(axis=2).max(axis=1) >= CORE_HYDROPHOBIC
    return ((before == 1) & (ahead[:, -1] == ord("M"))) + 2 * is_signal


def cleavage_labels(known: pa.Table, places: Places, starts: Array, ends: Array) -> tuple[pa.Table, Array]:
    """A row for each precursor among those whose `starts` or `ends` are new, and that precursor."""
    rows = np.append(starts, ends)
    is_start = np.arange(len(rows)) < len(starts)
    residue = np.where(is_start, 0, places.length[rows] - 1)
    origin = np.append(_origins(places, starts), 0 * ends)
    own = known.take(rows)
    labels = pa.table(
        {name: own[name] for name in PROTEIN}
        | {
            "Terminus": pc.if_else(is_start, "N", "C"),
            "Position": places.before[rows] + residue + 1,
            "Sequence.Window": places.windows(rows, residue),
            "Likely.Origin": pa.array(["", "start methionine", "signal peptide"]).take(origin),
            "Stripped.Sequence": own["Stripped.Sequence"],
        }
    )
    order = np.array(pc.sort_indices(labels, [(key, "ascending") for key in ("Protein.Group", "Position", "Terminus")]))
    return labels.take(order), rows[order]
