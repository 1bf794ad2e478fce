"""The pipeline keeps up with the Python code. These tests need no Nextflow."""

import inspect
import json
import re
import runpy
from dataclasses import fields

from nextflow.launcher import ROOT

from unbraid.cli.main import STAGES, run
from unbraid.settings import Settings

RENAMED = {"runs": "input", "samplesheet": "input", "out": "outdir", "threads": "max_cpus", "memory": "max_memory"}
RENAMED |= {"help_all": "help"}


def parameters():
    groups = json.loads((ROOT / "nextflow_schema.json").read_text())["$defs"]
    return [(key, name) for key, group in groups.items() for name in group["properties"]]


def test_generated_files_are_current():
    files = runpy.run_path(str(ROOT / "assets" / "generate.py"))["generated"]()
    stale = [name for name, text in files.items() if not (ROOT / name).exists() or (ROOT / name).read_text() != text]
    assert stale == [], "run `python assets/generate.py`"


def test_every_option_of_unbraid_run_is_one_parameter():
    names = [name for _, name in parameters()]
    assert len(names) == len(set(names))
    assert {RENAMED.get(name, name) for name in inspect.signature(run).parameters} <= set(names)


def test_the_config_declares_the_pipelines_own_parameters_and_no_setting():
    block = re.search(r"(?ms)^params \{$(.*?)^\}", (ROOT / "nextflow.config").read_text())[1]
    own = {name for group, name in parameters() if not group.endswith("_settings")}
    assert set(re.findall(r"(?m)^    (\w+) =", block)) == own


def test_every_setting_reaches_a_stage_and_every_stage_is_in_the_workflow():
    assert {section for stage in STAGES.values() for section in stage.sections} == {s.name for s in fields(Settings)}
    workflows = "".join(path.read_text() for path in (ROOT / "main.nf", *ROOT.glob("subworkflows/local/*/main.nf")))
    assert set(re.findall(r"flags\(study, '(.+?)'\)", workflows)) == set(STAGES)
