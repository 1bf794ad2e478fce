import pyarrow as pa

from unbraid.tables.tsv import write_tsv


def written(tmp_path, columns):
    write_tsv(tmp_path / "a.tsv", pa.table(columns))
    return (tmp_path / "a.tsv").read_bytes().decode()


def test_values_of_each_type(tmp_path):
    columns = {"n": [-1, None], "x": [-0.25, float("nan")], "flag": [True, False], "list": [["é", "b"], []]}
    assert written(tmp_path, columns) == "n\tx\tflag\tlist\n-1\t-0.25\t1\té;b\n\t\t0\t\n"


def test_text_stays_text(tmp_path):
    cells = ["=1+1", "+a", "-a", "@a", "\t=a", '"=a"', "a\tb\r\nc\u2028d", "a=b"]
    expected = ["'=run", "'=1+1", "'+a", "'-a", "'@a", "' =a", '\'"=a"', "a b  c d", "a=b"]
    assert written(tmp_path, {"=run": cells}).splitlines() == expected


def test_an_empty_table_keeps_its_header(tmp_path):
    assert written(tmp_path, {"a": pa.array([], pa.string()), "b": pa.array([], pa.int8())}) == "a\tb\n"
