import io
import shutil
import tarfile
import tempfile
import zipfile
from pathlib import Path

import pytest
from convert.helpers import WINDOWS, cycles, store_of
from formats.mzml_text import write

from unbraid.convert import convert
from unbraid.errors import InputError
from unbraid.formats.runs import archive
from unbraid.pipeline import run_study
from unbraid.runtime.files import run_name
from unbraid.simulate import simulate


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("tims"), "diapasef", minutes=0.04, load=0.05).run


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    (folder := tmp_path / "deep" / "scratch").mkdir(parents=True)
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


def parts(run, folder):
    return {f"{folder}{path.name}": path.read_bytes() for path in sorted(run.iterdir())}


def pack(path, entries):
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as zipped:
            for name, data in entries.items():
                zipped.writestr(name, data)
        return path
    with tarfile.open(path, "w") if path.suffix == ".tar" else tarfile.open(path, "w:gz", compresslevel=1) as tar:
        for name, data in entries.items():
            member = tarfile.TarInfo(name)
            member.size = len(data)
            tar.addfile(member, io.BytesIO(data))
    return path


@pytest.mark.parametrize(
    ("name", "inner"),
    [("run.d.zip", "other.d/"), ("run.ZIP", ""), ("run.d.tar", "a/b c/"), ("run.d.tar.gz", "../"), ("run.tgz", "./x/")],
)
def test_an_archive_gives_the_folders_store_and_leaves_nothing(run, tmp_path, scratch, name, inner):
    packed = pack(tmp_path / name, parts(run, inner) | {"../beside": b"x", "__MACOSX/x/._analysis.tdf": b"x"})
    convert(run, tmp_path / "folder.parquet")
    convert(packed, tmp_path / "packed.parquet")
    assert (tmp_path / "packed.parquet").read_bytes() == (tmp_path / "folder.parquet").read_bytes()
    assert list(scratch.parent.rglob("*")) == [scratch]


@pytest.mark.parametrize("suffix", [".zip", ".tar", ".tgz"])
@pytest.mark.parametrize("fault", ["several runs", "no timsTOF", "tdf_bin is missing", "cut off", "limit"])
def test_bad_archives(run, tmp_path, scratch, monkeypatch, suffix, fault):
    entries = {
        "several runs": parts(run, "a.d/") | parts(run, "b.d/"),
        "no timsTOF": {"run.mzML": b"x"},
        "tdf_bin is missing": {"analysis.tdf": b"x"},
    }
    packed = pack(tmp_path / f"run{suffix}", entries.get(fault, parts(run, "run.d/")))
    if fault == "cut off":
        packed.write_bytes(packed.read_bytes()[:-30_000])
    if fault == "limit":
        monkeypatch.setattr(archive, "MAX_ENTRIES", 1)
    with pytest.raises(InputError, match=fault) as refusal:
        convert(packed, tmp_path / "run.parquet")
    assert refusal.value.source == packed
    assert not list(scratch.iterdir())


def test_an_archive_that_expands_too_far(tmp_path):
    member = tarfile.TarInfo("run.d/analysis.tdf_bin")
    member.size = 2**32
    (tmp_path / "run.tar").write_bytes(member.tobuf() + bytes(2048))
    with pytest.raises(InputError, match="limit of 50 times"):
        convert(tmp_path / "run.tar", tmp_path / "run.parquet")


def test_a_link_in_an_archive_is_not_followed(run, tmp_path):
    with tarfile.open(tmp_path / "run.tar", "w") as tar:
        tar.add(run / "analysis.tdf", "analysis.tdf")
        link = tarfile.TarInfo("analysis.tdf_bin")
        link.type, link.linkname = tarfile.SYMTYPE, str(run / "analysis.tdf_bin")
        tar.addfile(link)
    with pytest.raises(InputError, match="tdf_bin is missing"):
        convert(tmp_path / "run.tar", tmp_path / "run.parquet")


def test_a_read_only_folder_with_a_trailing_slash(run, tmp_path):
    copy = shutil.copytree(run, tmp_path / "my run.d")
    for path in (*copy.iterdir(), copy):
        path.chmod(0o555)
    assert store_of(Path(f"{copy}/"), tmp_path).run == "my run"
    assert parts(copy, "") == parts(run, "")
    copy.chmod(0o755)


def test_a_folder_from_an_instrument_without_mobility(tmp_path):
    (tmp_path / "run.d").mkdir()
    (tmp_path / "run.d" / "analysis.baf").write_bytes(b"x")
    with pytest.raises(InputError, match=r"without ion mobility.*msconvert"):
        convert(tmp_path / "run.d", tmp_path / "run.parquet")


@pytest.mark.parametrize("name", ["sample.centroid", "a b & 'c' \"d\"", "größe 样品", "v1.2"])
def test_odd_names(tmp_path, name):
    (folder := tmp_path / name).mkdir()
    assert store_of(write(folder / f"{name}.mzML", cycles(WINDOWS)), folder).run == name
    assert {run_name(Path(name + suffix)) for suffix in (".RAW", ".mzml.gz", ".d.tar.gz", ".zip", "")} == {name}


def test_two_runs_with_one_name(run, tmp_path):
    with pytest.raises(InputError, match="same run name"):
        run_study(
            [run, pack(tmp_path / "run.d.zip", parts(run, ""))], [run.parent / "proteins.fasta"], tmp_path / "out"
        )
