import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from unbraid.runtime.tasks import workers
from unbraid.tables.columns import list_column
from unbraid.tables.parquet import TableFormat, read_table
from unbraid.tables.splicing import splice_table, splice_text, write_piece
from unbraid.tables.thrift import BINARY, FALSE, I32, I64, LIST, STRUCT, TRUE, decoded, encoded

SCHEMA = pa.schema([("name", pa.string()), ("ions", pa.list_(pa.float32())), ("score", pa.float64())])
FORM = TableFormat("made", 1, "test", SCHEMA)


def rows(seed, count):
    random = np.random.default_rng(seed)
    starts = np.append(0, random.integers(0, 4, count).cumsum())
    ions = list_column(starts, random.random(starts[-1], np.float32))
    score = pa.array(random.random(count), mask=random.random(count) < 0.1)
    return FORM.table({"name": pa.repeat(f"run{seed}", count), "ions": ions, "score": score})


def spliced(folder, tables):
    pieces = [
        [write_piece(folder / f"{at}-{names[0]}", FORM, table.select(names)) for names in (["score", "name"], ["ions"])]
        for at, table in enumerate(tables)
    ]
    splice_table(folder / "whole", FORM, {"note": "é"}, pieces)
    return folder / "whole"


# Over a million rows make two row groups, and 15 or more items make a long list in the footer.
@pytest.mark.parametrize(("counts", "threads"), [([0], 1), ([5, 0, 2**20 + 3, 70], 1), ([40] * 17, 2)])
def test_a_spliced_table_is_its_pieces_rows_and_columns(tmp_path, counts, threads):
    tables = [rows(*own) for own in enumerate(counts)]
    with workers(threads):
        path = spliced(tmp_path, tables)
    table, metadata = read_table(path, FORM)
    assert table.equals(pa.concat_tables(tables)) and metadata["note"] == "é"
    assert pq.read_metadata(path).num_rows == sum(counts)
    assert list(tmp_path.iterdir()) == [path]


def test_a_spliced_table_keeps_the_statistics_by_which_readers_skip_runs(tmp_path):
    footer = pq.read_metadata(spliced(tmp_path, [rows(seed, 9) for seed in range(2)]))
    assert [footer.row_group(group).column(0).statistics.max for group in range(2)] == ["run0", "run1"]


def test_pieces_of_other_lengths_are_refused(tmp_path):
    pieces = [write_piece(tmp_path / name, FORM, rows(0, len(name)).select([name])) for name in SCHEMA.names]
    with pytest.raises(ValueError, match="too many values"):
        splice_table(tmp_path / "whole", FORM, {}, [pieces])


def test_texts_are_spliced_in_order(tmp_path):
    pieces = [tmp_path / name for name in "dcba"]
    for piece, text in zip(pieces, [b"head\n", b"", b"x" * (2**20 + 1), b"end"], strict=True):
        piece.write_bytes(text)
    splice_text(tmp_path / "whole", pieces)
    assert (tmp_path / "whole").read_bytes() == b"head\n" + b"x" * (2**20 + 1) + b"end"


def test_thrift_by_hand():
    fields = {1: (I32, -2), 2: (TRUE, None), 3: (FALSE, None), 20: (I64, 64)}
    fields[21] = LIST, (STRUCT, [{1: (BINARY, b"ab")}])
    data = bytes.fromhex("15 03  11  12  06 28 80 01  19 1c 18 02 61 62 00  00")
    assert encoded(fields) == data and decoded(data) == fields
