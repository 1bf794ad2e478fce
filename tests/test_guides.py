"""Each guide's commands, run as they are written on small simulated runs."""

import re
import shlex
from pathlib import Path

import pandas as pd
import pytest
from commands import unbraid

from unbraid.simulate import simulate

GUIDES = sorted((Path(__file__).parents[1] / "docs" / "guides").glob("*.md"))
BLOCK = re.compile(r"```(\w+)\n(.*?)```", re.DOTALL)


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    """The guides share a folder, so a run is read and traced once for all of them."""
    folder = tmp_path_factory.mktemp("guides")
    small = {"minutes": 0.2, "fwhm": 3.0}
    for number, name in enumerate(["a1", "a2", "b1", "b2"], 1):
        sample = small | {"replicate": number, "fold_change": 4 if name[0] == "b" else 1}
        simulate(folder, "orbitrap", name=name, modified_share=0.15, semi_share=0.24, **sample)
        simulate(folder, "orbitrap", name=f"{name}_enriched", kind="phospho", **sample)
    for number in (1, 2):
        simulate(folder, "orbitrap", name=f"low{number}", load=0.1, replicate=number, **small)
    simulate(folder, "orbitrap", name="hla", kind="hla", **small).fasta.rename(folder / "human.fasta")
    return folder


@pytest.mark.parametrize("guide", GUIDES, ids=lambda path: path.stem)
def test_a_guide_gives_the_files_and_the_columns_that_it_names(bench, guide, monkeypatch):
    monkeypatch.chdir(bench)
    monkeypatch.setattr("werkzeug.serving.BaseWSGIServer.serve_forever", lambda _: None)
    monkeypatch.setattr("webbrowser.open", lambda _: None)
    text = guide.read_text()
    named = [bench / name for name in re.findall(r"`(results/[\w./]+)`", text)]
    columns = set()
    session = {}
    for language, block in BLOCK.findall(text):
        if language == "csv":
            (bench / "samples.csv").write_text(block)
        elif language == "python":
            exec(block, session)
        for program, *arguments in map(shlex.split, block.splitlines()) if language == "sh" else ():
            assert program == "unbraid" and unbraid(*arguments) == 0
            if arguments[0] == "run":
                assert len(pd.read_parquet("results/precursors.parquet")) > 100
                named = [path for path in named if not (path.is_file() and path.read_bytes().count(b"\n") > 1)]
                columns |= {name for path in bench.glob("results/*.tsv") for name in pd.read_table(path, nrows=0)}
    assert named == [] and set(re.findall(r"`([A-Z]\w+(?:\.[A-Z]\w+)*)`", text)) <= columns
    assert "changed" not in session or len(session["changed"]) > 0
