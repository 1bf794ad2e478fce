"""Reading libraries with a row for each fragment, in any order. Only the numbers of a row are held, not its text."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.formats.libraries.annotations import read_annotations
from unbraid.formats.libraries.entries import BATCH_PRECURSORS, Batch
from unbraid.formats.libraries.fragments import Fragments
from unbraid.formats.libraries.transition_columns import Block, NumberReader, as_text, is_true
from unbraid.runtime.kernels import Array, starts_of
from unbraid.tables.columns import numbers, whole
from unbraid.tables.groups import group_numbers
from unbraid.tables.library import PROTEIN_FIELDS

NUMERIC = ("charge", "mz", "retention", "mobility", "q", "protein_q")
IDENTITY = ("modified_sequence", "labelled", "group", "charge", "mz")
OTHER_FORM_TH = 0.1  # rows of one name whose precursors lie further apart are of differently labelled forms


def _wanted_rows(block: Block) -> Block:
    kept = numbers(pc.not_equal(as_text(block["modified_sequence"]), ""))
    if "decoy" in block:
        kept &= ~is_true(block["decoy"])
    if "identifying" in block:  # OpenSWATH lists the ions of other site isomers, only to tell them apart
        kept &= ~is_true(block["identifying"]) | ("detecting" in block and is_true(block["detecting"]))
    return block if kept.all() else {key: column.filter(kept) for key, column in block.items()}


def _precursors(block: Block, rows: Array, read_numbers: NumberReader) -> pa.Table:
    columns: dict[str, Any] = {key: read_numbers(key, block[key].take(rows)) for key in NUMERIC if key in block}
    for key in block.keys() & {"modified_sequence", "labelled", "group", *PROTEIN_FIELDS}:
        # Undo the apostrophe that keeps a cell from being a formula.
        columns[key] = pc.replace_substring_regex(as_text(block[key].take(rows)), r"""^'( *[=+\-@"])""", r"\1")
    if (labelled := columns.pop("labelled", None)) is not None:
        # Spectronaut writes labels only there; some exports leave out the other modifications.
        fuller = pc.greater_equal(pc.binary_length(labelled), pc.binary_length(columns["modified_sequence"]))
        columns["modified_sequence"] = pc.if_else(fuller, labelled, columns["modified_sequence"])
    if "proteotypic" in block:
        columns["proteotypic"] = is_true(block["proteotypic"].take(rows))
    return pa.table(dict(sorted(columns.items())))


def _peaks(block: Block, entry: Array, read_numbers: NumberReader, losses: dict[str, int]) -> Fragments:
    """In few bytes: the loss is its number in `losses`."""

    def small(key: str) -> Array:
        return np.nan_to_num(read_numbers(key, block[key])).clip(0, 127).astype(np.int8)

    y, number, charge, loss = read_annotations(block.get("annotation", pa.repeat("", len(entry))))
    if {"type", "number"} <= block.keys():
        kind = pc.utf8_lower(as_text(block["type"]))
        is_y, is_b = (numbers(pc.equal(kind, letter)) for letter in "yb")
        y = np.where(is_y | is_b, is_y, y)
        number = np.where(is_y | is_b, small("number"), number)
    if "fragment_charge" in block:
        charge = np.where((given := small("fragment_charge")) > 0, given, charge)
    encoded = (as_text(block["loss"]) if "loss" in block else loss).dictionary_encode()
    names = pc.replace_substring_regex(encoded.dictionary, "(?i)^(noloss|none|na|nan)$", "").to_pylist()
    codes = np.array([losses.setdefault(name, len(losses)) for name in names], np.int32)[numbers(encoded.indices)]
    mz, intensity = (read_numbers(key, block[key]) for key in ("fragment_mz", "intensity"))
    return Fragments(entry.astype(np.int32), mz, intensity, y, number.astype(np.int8), charge.astype(np.int8), codes)


def _same_precursor(listed: pa.Table) -> Array:
    """A number that the rows of one precursor share, whichever block they came in."""
    keys = [key for key in ("modified_sequence", "group") if key in listed.column_names]
    named = listed.select(keys).append_column("charge", [np.nan_to_num(numbers(listed["charge"]))])
    group = group_numbers(named, named.column_names)
    mz = np.nan_to_num(numbers(listed["mz"])).clip(0, 1e6)
    first = np.unique(group, return_index=True)[1]
    form = np.rint((mz - mz[first][group]) / (2 * OTHER_FORM_TH)).astype(np.int64)
    return group_numbers(pa.table({"group": group, "form": form}), ["group", "form"])


def read_transitions(path: Path, blocks: Iterable[Block]) -> Iterator[Batch]:
    read_numbers = NumberReader(path)
    losses = dict[str, int]()
    tables = []
    listed_so_far = 0
    parts: list[list[Array]] = [[] for _ in Fragments._fields]
    for block in map(_wanted_rows, blocks):
        if len(block["mz"]):
            keys = {key: block[key].fill_null(pa.scalar(0).cast(block[key].type)) for key in IDENTITY if key in block}
            entry = group_numbers(pa.table(keys), keys)
            tables.append(_precursors(block, np.unique(entry, return_index=True)[1], read_numbers))
            for part, column in zip(parts, _peaks(block, entry + listed_so_far, read_numbers, losses), strict=True):
                part.append(column)
            listed_so_far += len(tables[-1])
    if not tables:
        return
    listed = pa.concat_tables(tables).combine_chunks()
    precursor = _same_precursor(listed)
    first = np.unique(precursor, return_index=True)[1]
    del tables
    peaks = Fragments(*(np.concatenate(parts.pop(0)) for _ in Fragments._fields))
    peaks = peaks._replace(entry=precursor.astype(np.int32)[peaks.entry])
    order = np.argsort(peaks.entry, kind="stable")
    start = starts_of(np.bincount(peaks.entry))
    for low in range(0, len(first), BATCH_PRECURSORS):
        high = min(low + BATCH_PRECURSORS, len(first))
        own = peaks.take(order[start[low] : start[high]])
        table = listed.take(first[low:high])
        wide = {name: getattr(own, name).astype(np.int64) for name in ("number", "charge")}
        own = own._replace(entry=own.entry.astype(np.int64) - low, loss=np.array([*losses], object)[own.loss], **wide)
        yield Batch({key: whole(table[key]) for key in table.column_names}, own)
