"""Inputs beyond the limits of docs/limits.md are refused before they are held, and long ones take no squared time."""

import gzip
import tracemalloc

import pytest

from unbraid.errors import InputError
from unbraid.formats import fasta_size
from unbraid.formats.design.contrasts import check_design
from unbraid.formats.design.samplesheet import read_rows
from unbraid.formats.design.window_table import read_windows
from unbraid.formats.fasta import read_fasta
from unbraid.pipeline.config import read_config

MEGABYTE = 2**20


def bomb(path, head, repeated, megabytes):
    """Gzip members follow each other, so one is compressed and written many times."""
    path.write_bytes(gzip.compress(head) + gzip.compress(repeated * (MEGABYTE // len(repeated))) * megabytes)
    return path


@pytest.mark.parametrize(
    ("head", "repeated", "cause"),
    [
        (b">a\n", b"MKTAYIAK", "residues"),
        (b"", b">a\nK\n", "entries"),
        (b">a\nK", b"\n", "text beside its residues"),
        (b">a ", b"word ", "length of a header"),
    ],
)
def test_a_fasta_is_refused_before_it_is_held(tmp_path, monkeypatch, head, repeated, cause):
    for name, most in (("MOST_RESIDUES", 30 * MEGABYTE), ("MOST_OTHER_BYTES", 30 * MEGABYTE), ("MOST_ENTRIES", 10**6)):
        monkeypatch.setattr(fasta_size, name, most)
    path = bomb(tmp_path / "a.fasta.gz", head, repeated, 200)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=f"{cause}.* above the limit"):
            read_fasta([path])
        assert tracemalloc.get_traced_memory()[1] < 20 * MEGABYTE
    finally:
        tracemalloc.stop()


def test_a_small_fasta_of_billions_of_residues_is_refused_early(tmp_path):
    with pytest.raises(InputError, match="above the limit of 100 times"):
        read_fasta([bomb(tmp_path / "a.fasta.gz", b">a\n", b"MKTAYIAK", 1100)])


@pytest.mark.parametrize("chunk", [1, 2, 3, 7, 1000])
def test_only_residues_count_towards_their_limit_over_all_files(tmp_path, monkeypatch, chunk):
    (path := tmp_path / "a.fasta").write_bytes(b">first a>b\r\nMKT\r\nayiak\r\n>second\nPEPTIDEK\n>third")
    monkeypatch.setattr(fasta_size, "CHUNK_BYTES", chunk)
    monkeypatch.setattr(fasta_size, "MOST_ENTRIES", 6)
    monkeypatch.setattr(fasta_size, "MOST_RESIDUES", 32)
    fasta_size.check_fasta_size([path, path])
    monkeypatch.setattr(fasta_size, "MOST_RESIDUES", 31)
    with pytest.raises(InputError, match="residues"):
        fasta_size.check_fasta_size([path, path])


@pytest.mark.parametrize("start", ["GN=A", "gene_symbol:A", r"\GName=A"])
def test_a_gene_before_many_spaces_is_read(tmp_path, start):
    (tmp_path / "a.fasta").write_text(f">a {start}{' ' * 600_000}B\nPEPTIDEK\n")
    assert read_fasta([tmp_path / "a.fasta"])[0].gene == "A B"


@pytest.mark.parametrize(
    "repeated", ["[gene=", "[protein=", "[locus_tag=", "[Homo sapiens ", "ENSP1", " gene_symbol:a"]
)
def test_a_header_of_one_repeated_opening_is_read(tmp_path, repeated):
    """With an unbounded pattern, each would take minutes."""
    text = repeated * (100_000 // len(repeated))
    (tmp_path / "a.fasta").write_text(f">a{text} GN=A\nPEPTIDEK\n>b GN=A\nELVISK\n")
    assert [protein.gene for protein in read_fasta([tmp_path / "a.fasta"])] == ["A", "A"]


def sheet(path, runs, conditions):
    path.write_text("sample,file,condition\n" + "".join(f"s{at},r{at}.d,c{at % conditions}\n" for at in range(runs)))
    return path


def test_a_sheet_may_have_as_many_conditions_as_the_limit_says_and_no_more(tmp_path):
    runs = [row.run for row in read_rows(sheet(tmp_path / "a.csv", 15_000, 10_000))]
    check_design(runs, "all", "none")
    with pytest.raises(InputError, match="conditions is above the limit of 10,000"):
        read_rows(sheet(tmp_path / "a.csv", 10_001, 10_001))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("sample,file\n" + "a,a.d\n" * 100_001, "rows"),
        ("sample,file,c" + ",c" * 2000 + "\na,a.d\n", "columns"),
        ("sample,file\n" + "," * 200_000, "a line"),
        ("sample,file" + "\n" * 1_200_000, "lines"),
    ],
    ids=["rows", "columns", "line", "lines"],
)
def test_a_sheet_beyond_a_limit_is_refused(tmp_path, text, cause):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=f"{cause} is above the limit"):
        read_rows(tmp_path / "a.csv")


@pytest.mark.parametrize("read", [read_rows, read_config, read_windows])
def test_a_text_that_unpacks_to_gigabytes_is_refused(tmp_path, read):
    with pytest.raises(InputError, match=r"its text is above the limit of \d+ MB"):
        read(bomb(tmp_path / "a.gz", b"", b"1,2\n", 3000))


@pytest.mark.parametrize(
    "text",
    [
        "fdr = " + "[" * 5000 + "]" * 5000,
        "fdr = " + "[" * 200 + "]" * 200,
        "fdr = " + "{a = " * 5000 + "1" + "}" * 5000,
        "fdr" + ".a" * 100_000 + " = 1",
        "[" + '"a" . ' * 5000 + "a]",
        "fdr = {" + "a." * 5000 + "a = 1}",
    ],
    ids=["lists", "fewer lists", "tables", "key", "header", "inline key"],
)
def test_settings_that_nest_deeply_are_refused(tmp_path, text):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(InputError, match="its nesting is above the limit"):
        read_config(tmp_path / "a.toml")


def test_a_number_of_thousands_of_digits_is_refused(tmp_path):
    (tmp_path / "a.toml").write_text("min_length = " + "7" * 5000)
    with pytest.raises(InputError, match="not valid TOML"):
        read_config(tmp_path / "a.toml")
