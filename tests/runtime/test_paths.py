import pickle
from pathlib import Path

import pytest
from promises import offers

from unbraid.config import resolve_settings
from unbraid.errors import InputError
from unbraid.pipeline import Database, RunInput, run_study
from unbraid.quantify import merge_quantities


def test_every_public_function_with_a_path_converts_text():
    for name in offers.signatures():
        module, _, member = name.rpartition(".")
        function = getattr(__import__(module, fromlist=[member]), member)
        assert isinstance(function, type) or hasattr(function, "__wrapped__"), name
    assert pickle.loads(pickle.dumps(merge_quantities)) is merge_quantities


def test_text_becomes_paths_and_other_text_stays(tmp_path):
    assert RunInput("a/b.mzML", sample="s") == RunInput(Path("a/b.mzML"), sample="s")
    assert Database("a.fasta", ("b.fasta",), library="c.tsv").paths() == [*map(Path, ("a.fasta", "b.fasta", "c.tsv"))]
    (tmp_path / "own.toml").write_text("min_length = 9\n")
    settings = resolve_settings("default", str(tmp_path / "own.toml"), enzyme="lys-c")
    assert (settings.index.min_length, settings.index.enzyme) == (9, "lys-c")


def test_a_wrong_path_as_text_is_named(tmp_path):
    for runs in ([str(tmp_path / "run.mzML")], str(tmp_path / "run.mzML")):
        with pytest.raises(InputError, match=r"run\.mzML"):
            run_study(runs, [str(tmp_path / "db.fasta")], str(tmp_path / "out"))
    with pytest.raises(InputError, match="out: the path is empty"):
        run_study(["run.mzML"], ["db.fasta"], "")
