"""The runs' reported areas, set aside in blocks. Several passes go over them, and a task takes one block."""

from dataclasses import dataclass
from functools import partial
from itertools import groupby
from pathlib import Path

import numpy as np

from unbraid.quantify.shares import Areas, Shares
from unbraid.quantify.study import Study
from unbraid.runtime.kernels import Array
from unbraid.runtime.parcels import Parcel, pack
from unbraid.runtime.tasks import in_order
from unbraid.tables.columns import flat_column, numbers
from unbraid.tables.quantities import IONS

ROWS_PER_BLOCK = 8_000  # a budget


@dataclass(frozen=True)
class Block:
    """Some precursors of one run and channel."""

    run: int
    channel: int
    stored: Parcel[tuple[Array, Array, Areas]]  # their places among the run's reported rows, their times, and areas

    def __call__(self) -> Areas:
        entry, *ions = self.stored.mapped()[2]
        return Areas(entry, *(values.astype(np.float64) for values in ions))


def _run_blocks(study: Study, folder: Path, run: int) -> list[list[Block]]:
    table = study.weighed(run, ["entry", "accepted", "time", *Areas._fields[1:]])
    table = table.take(study.reported.rows_of(table))
    entry, time = (numbers(table[name]) for name in ("entry", "time"))
    ions = (flat_column(table[name])[1].reshape(-1, IONS) for name in Areas._fields[1:])
    areas = Areas(study.reported.precursor[entry], *ions)
    channels = study.reported.channel[entry]
    blocks = []
    for channel in np.unique(channels).tolist():
        own = np.flatnonzero(channels == channel)
        parts = np.split(own, range(ROWS_PER_BLOCK, len(own), ROWS_PER_BLOCK))
        values = ((rows, time[rows], Areas(*(column[rows] for column in areas))) for rows in parts)
        blocks.append([Block(run, channel, pack(value, folder, on_disk=True)) for value in values])
    return blocks


def stored_blocks(study: Study, folder: Path) -> list[list[Block]]:
    """Those of each channel of each run."""
    runs = in_order(partial(_run_blocks, study, folder), range(len(study.runs)), study.run_memory)
    return [blocks for run in runs for blocks in run]


def _quantities(shares: Shares, block: Block) -> Array:
    return shares.quantities(block()).astype(np.float32)


def _mean_minutes(blocks: list[Block], count: int) -> Array:
    """Of the channels of a run, the last in the library tells the time."""
    seconds, seen = np.zeros((2, count))
    for _, run in groupby(blocks, lambda block: block.run):
        stored = [block.stored.mapped() for block in run]
        row, time, entry = map(np.concatenate, zip(*((*own[:2], own[2].entry) for own in stored), strict=True))
        order = np.argsort(row)
        seconds[entry[order]] += time[order]
        seen[entry] += 1
    return seconds / seen.clip(1) / 60


def quantity_matrix(study: Study, blocks: list[Block], shares: Shares) -> tuple[Array, Array]:
    """Injections by precursors, not normalised and 0 where missing; and each precursor's minute in the gradient."""
    count = len(study.reported.entries)
    matrix = np.zeros((len(study.injections), count), np.float32)
    told = [block for block in blocks if block.channel >= 0]
    for block, quantities in zip(told, in_order(partial(_quantities, shares), iter(told)), strict=True):
        matrix[block.run * study.channels + block.channel, block.stored.mapped()[2].entry] = quantities
    # The study's own library is aligned between the runs. Another's times can be predicted, on any scale.
    return matrix, numbers(study.reported.entries["retention"]) if study.searched else _mean_minutes(blocks, count)
