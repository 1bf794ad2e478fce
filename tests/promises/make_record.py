"""Record what a release offers, and one tiny simulated study as that release stores it.

    git worktree add build/release COMMIT
    PYTHONPATH=build/release/src python tests/promises/make_record.py COMMIT

It writes COMMIT.json and COMMIT.tar.xz beside this file, where the tests find them. A record is never made again.
"""

import json
import sys
import tarfile
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np
import offers

import unbraid
from unbraid.config import resolve_settings
from unbraid.models.stored import read_models, write_models
from unbraid.pipeline import run_study
from unbraid.refine import adapt_models, collect_examples
from unbraid.simulate import simulate
from unbraid.tables.examples import MODELS
from unbraid.tables.parquet import read_table

RUN = "tiny"
SETTINGS = {"max_peaks": 60, "candidates": 2, "fdr": 0.05}  # for a small archive
WEIGHT_STEP = 1 / 128  # exact weights would be most of the archive
STORED = ("psms.parquet", "precursors.parquet", "denovo.parquet", "run.json", "library/entries.parquet", "work")
TABLES = ("mass_shifts.tsv", "sites.tsv", "entrapment.tsv")  # the report reads these


def _anonymous(member):
    """Receipts hold the paths and times of this machine, and are no promise: a stage without one runs again."""
    name = Path(member.name)
    if name.parts[0] == "work" and name.suffix in (".json", ".tsv", ".lock") and name.name != "index.json":
        return None
    return member.replace(mtime=0, uid=0, gid=0, uname="", gname="", deep=False)


def _add_models(work):
    """A study of one run stores none by itself. The release's own writer stores them again, rounded."""
    own = work / "runs" / RUN
    examples = own / "examples.parquet"
    collect_examples(own / "candidates.parquet", own / "features.parquet", own / "store.parquet", examples, threads=1)
    path = work / "study" / "models.parquet"
    adapt_models([examples], path, threads=1)
    models = read_models(path)
    for part in (models.intensities, models.retention, models.mobility):
        part.networks[:] = np.round(part.networks / WEIGHT_STEP) * WEIGHT_STEP
    write_models(path, models, read_table(path, MODELS)[1])


def main(release):
    here, root = Path(__file__).resolve().parent, Path(unbraid.__file__).resolve().parents[2]
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        out = Path("results")
        made = simulate(Path("input"), "orbitrap", minutes=0.25, precursors_per_minute=900, fwhm=4.0, name=RUN)
        run_study([made.run], [made.fasta], out, resolve_settings(**SETTINGS), threads=1)
        record = {
            "commands": offers.commands(),
            "presets": offers.PRESETS,
            "settings": offers.settings(),
            "nextflow": offers.nextflow_parameters(root),
            "signatures": offers.signatures(),
            "published": offers.published(out, RUN),
        }
        run_study([made.run], [made.fasta], out, resolve_settings(**SETTINGS, de_novo=True), threads=1)
        files = offers.published(out, RUN).items()
        record["published_de_novo"] = {name: columns for name, columns in files if name not in record["published"]}
        _add_models(out / "work")
        with tarfile.open(here / f"{release}.tar.xz", "x:xz") as archive:
            for name in (*STORED, *TABLES):
                archive.add(out / name, name, filter=_anonymous)
    sections = (
        f' "{section}": '
        + (
            "{\n" + ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in content.items()) + "\n }"
            if isinstance(content, dict)
            else json.dumps(content)
        )
        for section, content in record.items()
    )
    (here / f"{release}.json").write_text("{\n" + ",\n".join(sections) + "\n}\n")


if __name__ == "__main__":
    main(sys.argv[1])
