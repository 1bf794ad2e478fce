"""`unbraid check`, from which the pipeline takes its runs and each stage's flags."""

import json
import shlex

import pytest

from unbraid.cli.main import main
from unbraid.config import PRESETS


@pytest.fixture
def check(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "sheet.csv").write_text("sample,file,acquisition\nliver,s3://bucket/a b.d/,DIA\n")
    (tmp_path / "p.fasta").write_text(">p\nPEPTIDEK\n")

    def plan(*flags, status=0):
        with pytest.raises(SystemExit) as stop:
            main(["check", "sheet.csv", "--fasta", "p.fasta", "--out", "plan.json", *flags])
        assert stop.value.code == status
        return json.loads((tmp_path / "plan.json").read_text()) if status == 0 else None

    return plan


def test_a_url_stays_whole(check):
    assert check()["runs"] == [{"row": 2, "file": "s3://bucket/a b.d/", "id": "a b", "acquisition": "dia"}]


def test_a_preset_reaches_only_the_stages_that_it_changes(check, monkeypatch):
    monkeypatch.setitem(PRESETS, "loose", {"missed_cleavages": 3, "candidates": 9, "clip_methionine": False})
    flags = check("--preset", "loose", "--candidates", "2", "--fixed-mods=-18.01@E; Gln->pyro-Glu@Q")["flags"]
    of_index = ["--missed-cleavages=3", "--fixed-mods=-18.01@E; Gln->pyro-Glu@Q", "--no-clip-methionine"]
    assert {stage: shlex.split(text) for stage, text in flags.items() if text} == {
        "build-index": of_index,
        "open-search": ["--candidates=2"],
        "de-novo": [*of_index, "--candidates=2"],  # it reads sequences by the search's rules
    }


def test_a_bad_setting_or_fasta_leaves_no_plan(check, tmp_path, capsys):
    check("--fdr", "5", status=2)
    assert "--fdr: 5.0 is out of range" in capsys.readouterr().err
    (tmp_path / "p.fasta").write_text("")
    check(status=2)
    assert "p.fasta: the file is empty" in capsys.readouterr().err
    assert not (tmp_path / "plan.json").exists()
