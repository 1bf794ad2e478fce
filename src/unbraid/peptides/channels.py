"""Treating the candidates of one channel as those of a search with that channel's labels fixed."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from unbraid.chemistry.labels import NO_LABELS, channel_texts
from unbraid.peptides.forms import CHANNEL_SHIFT, MODS_MASK
from unbraid.runtime.kernels import Array
from unbraid.settings import IndexSettings
from unbraid.tables.columns import numbers, with_columns


def by_channel(candidates: pa.Table, search: IndexSettings) -> Iterator[tuple[Array, pa.Table, IndexSettings]]:
    """For each channel that has candidates: their rows, those rows, and settings without channels that give them."""
    mods = numbers(candidates["mods"])
    for channel, label in enumerate(channel_texts(search.labels).values() or ["none"]):
        if len(rows := np.flatnonzero(mods >> CHANNEL_SHIFT == channel)):
            fixed = ",".join(text for text in (search.fixed_mods, label) if text.strip().lower() != "none") or "none"
            own = with_columns(candidates.take(rows), {"mods": mods[rows] & MODS_MASK}).combine_chunks()
            yield rows, own, replace(search, fixed_mods=fixed, labels=NO_LABELS)
