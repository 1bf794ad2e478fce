import pytest

from unbraid.errors import InputError
from unbraid.formats.design.window_table import read_windows


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("start,end\n400,425.5\n424.5,450\n", "utf-8"),
        ('"End m/z","Start m/z"\r\n"425.5","400"\r\n,\r\n"450","424.5"', "utf-8-sig"),
        ("sep=;\nMy method, größer;;\n Lower ; Upper ;\n400;425,5;\n424,5;450;\n;;\n", "latin-1"),
        ("Center\tWidth\n412.75\t25.5\n437.25\t25.5\n", "utf-16"),
        ("# windows\n424.5  450\n400 425.5\n400 425.5\n# end\n", "utf-8"),
        ("412.75, 25.5\r437.25, 25.5\r", "utf-8"),
        ('centre,width\n"412,75","25,5"\n"437,25","25,5"\n', "utf-8"),
        ("group,scan_start,scan_end,isolation_mz,isolation_width\n1,2,9,412.75,25.5\n1,9,20,437.25,25.5\n", "utf-8"),
    ],
)
def test_ways_of_saving(tmp_path, text, encoding):
    (tmp_path / "windows").write_bytes(text.encode(encoding))
    assert read_windows(tmp_path / "windows").tolist() == [[400, 425.5], [424.5, 450]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no row"),
        ("400,425,1\n425,450,1\n", "no header"),
        ("start,end\n400,425\n425,\n", "lacks"),
        ("start,end\n400,\n425,450\n450,475\n", "lacks"),
        ("start,end\n#N/A,425\n425,450\n", "lacks"),
        ("start,end\nn/a,425\n425,450\n", "lacks"),
        ("about 400,425\n425,450\n", "lacks"),
        ("start,end\n425,400\n", "ends before"),
        ("PK\x03\x04\x00\x00", "not a text file"),
    ],
)
def test_unclear_tables(tmp_path, text, message):
    (tmp_path / "windows").write_text(text)
    with pytest.raises(InputError, match=message):
        read_windows(tmp_path / "windows")
