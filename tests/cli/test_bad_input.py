"""Bad input gives status 2 and a message that names it, with no traceback and no output."""

import json
import shlex
import shutil

import pyarrow.parquet as pq
import pytest
from commands import unbraid

# Each command with good files. Each file in turn is swapped for a bad one.
COMMANDS = [
    "run a.mzML --fasta p.fasta",
    "run a.mzML --library entries.parquet",
    "convert a.mzML",
    "trace4d store.parquet",
    "demux features.parquet store.parquet",
    "build-index --fasta p.fasta --entrapment-fasta q.fasta",
    "open-search spectra.parquet --index index",
    "refine candidates.parquet features.parquet store.parquet --index index",
    "unimod-ptm refined.parquet features.parquet store.parquet",
    "percolate placed.parquet",
    "build-lib psms.parquet",
    "import-library entries.parquet",
    "quantify store.parquet --library entries.parquet --psms psms.parquet --features features.parquet",
    "merge-quantities quantities.parquet --library entries.parquet --precursors precursors.parquet",
    "report precursors.parquet --psms psms.parquet",
]


@pytest.fixture
def refused(simulated, baseline, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    stored = [*baseline.glob("*.parquet"), *baseline.glob("work/runs/tiny-orbitrap/*.parquet")]
    links = {path.name: path for path in (*stored, baseline / "library/entries.parquet", baseline / "work/study/index")}
    links |= {"a.mzML": simulated / "tiny-orbitrap.mzML"} | dict.fromkeys(
        ("p.fasta", "q.fasta"), simulated / "proteins.fasta"
    )
    for name, path in links.items():
        (tmp_path / name).symlink_to(path)

    def message(*words):
        before, _ = set(tmp_path.iterdir()), capsys.readouterr()
        assert unbraid(*words, "--out", "new/out") == 2, words
        assert set(tmp_path.iterdir()) == before, words
        return capsys.readouterr().err

    return message


@pytest.mark.parametrize("command", COMMANDS)
def test_a_missing_cut_off_or_wrong_file_is_named(refused, tmp_path, command):
    words = command.split()
    for at, word in enumerate(words):
        if not (good := tmp_path / word).exists():
            continue
        bad = [f"missing{good.suffix}", "psms.parquet" if word == "store.parquet" else "store.parquet"]
        if good.suffix in (".parquet", ".mzML"):  # half of a FASTA is a FASTA
            bad.append(f"cut{good.suffix}")
            (tmp_path / bad[-1]).write_bytes(good.read_bytes()[: good.stat().st_size // 2])
        for name in bad:
            assert f"error: {name}: " in refused(*words[:at], name, *words[at + 1 :])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "Give --fasta, --index or --library"),
        ("--fasta p.fasta --index index", "Give the index alone"),
        ("--library entries.parquet --entrapment", "entrapment needs a search"),
        ("--library entries.parquet --acquisition dda", "a DDA run cannot be matched"),
        ("--fasta p.fasta --entrapment-fasta gone.fasta", "gone.fasta: no such file"),
        ("--fasta p.fasta --windows gone.csv", "gone.csv: no such file"),
        ("--fasta p.fasta --variable-mods Nonsense@K", "--variable-mods"),
        ("--fasta p.fasta --memory lots", "'lots' is not a size"),
        ("a.mzML --fasta p.fasta", "has the same run name"),
    ],
)
def test_options_are_checked_before_a_run_is_converted(refused, options, message):
    assert message in refused("run", "a.mzML", *shlex.split(options))


def test_a_cut_off_last_run_is_found_before_the_first_is_converted(refused, simulated, tmp_path):
    (tmp_path / "z.mzML").write_bytes((tmp_path / "a.mzML").read_bytes()[:-200_000])
    frames = shutil.copytree(simulated / "tiny-diapasef.d", tmp_path / "z.d") / "analysis.tdf_bin"
    frames.write_bytes(frames.read_bytes()[:-1000])
    for name in ("z.mzML", "z.d"):
        assert f"error: {name}" in refused("run", "a.mzML", name, "--fasta", "p.fasta")


def test_a_stored_file_of_another_version_or_with_changed_bytes_is_named_as_such(refused, tmp_path):
    stamp = json.loads(pq.read_metadata("placed.parquet").metadata[b"unbraid"]) | {"format_version": 99}
    table = pq.read_table("placed.parquet").replace_schema_metadata({"unbraid": json.dumps(stamp)})
    pq.write_table(table, "later.parquet")
    assert "later.parquet: its candidates format is version 99" in refused("percolate", "later.parquet")

    data = bytearray((tmp_path / "placed.parquet").read_bytes())
    column = pq.read_metadata("placed.parquet").row_group(0).column(0)
    data[column.data_page_offset + column.total_compressed_size - 2] ^= 0xFF
    (tmp_path / "flipped.parquet").write_bytes(data)
    assert "flipped.parquet: it is cut off, damaged" in refused("percolate", "flipped.parquet")
