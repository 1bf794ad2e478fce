"""Parameters, profiles and versions of Nextflow. No stage really runs."""

import json
import os
import re
import shutil
from pathlib import Path

import pytest
from nextflow.launcher import ROOT, call, launch, processes, searching_processes, unavailable, version_of

from unbraid import __version__
from unbraid.settings import Settings

PROFILES = {
    "test,docker": ["params.test_data = true", "docker.enabled = true"],
    "podman,singularity": ["podman.enabled = true", "singularity.enabled = true"],
    "slurm,apptainer": ["process.executor = 'slurm'", "apptainer.enabled = true"],
    "awsbatch": ["process.executor = 'awsbatch'", "aws.batch.maxSpotAttempts = 5", "aws.batch.cliPath = '/opt/"],
}


@pytest.fixture
def recent(nextflow):
    if version_of(nextflow) < (25, 4):
        unavailable("this needs Nextflow 25.04 or later")
    return nextflow


def test_lint_is_clean(recent, tmp_path):
    done = call(
        recent,
        tmp_path,
        "lint",
        *(ROOT / name for name in ("main.nf", "nextflow.config", "functions", "modules", "conf")),
    )
    assert done.returncode == 0, done.stdout
    assert "had no errors" in done.stdout


def test_many_threads_can_read_the_plan_at_once(nextflow, tmp_path):
    (tmp_path / "plan.json").write_text(json.dumps({"runs": [{f"flag{i}": "x" for i in range(200)}]}))
    (tmp_path / "race.nf").write_text(f"""
        include {{ readJson }} from '{ROOT}/functions/record'
        workflow {{
            def right = new java.util.concurrent.atomic.AtomicInteger()
            1000.times {{
                def plan = readJson(file('plan.json'))
                def gate = new java.util.concurrent.CyclicBarrier(4)
                def read = {{ gate.await(); right.addAndGet(plan.runs[0].flag199 == 'x' ? 1 : 0) }}
                (1..4).collect {{ Thread.start(read) }}*.join()
            }}
            println "right: $right"
        }}
    """)
    done = call(nextflow, tmp_path, "run", "race.nf", strict=False)
    assert "right: 4000" in done.stdout, done.stdout


def test_every_profile_is_tested():
    block = re.search(r"(?ms)^profiles \{$(.*?)^\}", (ROOT / "nextflow.config").read_text())[1]
    assert set(re.findall(r"(?m)^    (\w+) \{", block)) == set(",".join(PROFILES).split(","))


# A site's profile for each of our names. The first is as nf-core's own, and the others undo what ours set.
SAME_NAMES = """
profiles {
    awsbatch {
        params.awsqueue = false
        params.awsregion = 'eu-west-1'
        params.awscli = '/home/ec2-user/miniconda/bin/aws'
        process.queue = params.awsqueue
        aws.region = params.awsregion
        aws.batch.cliPath = params.awscli
    }
    test { params.test_data = false }
    docker { docker.enabled = false }
    podman { podman.enabled = false }
    apptainer { apptainer.enabled = false }
    singularity { singularity.enabled = false }
    slurm { process.executor = 'local' }
}
params.config_profile_name = 'stand-in'
"""


@pytest.mark.parametrize("profile", PROFILES)
def test_a_profile_resolves_above_a_sites_of_its_name_and_leaves_the_images_alone(nextflow, tmp_path, profile):
    """`nextflow config` takes no parameters, so a copy has the stand-in where a launch online has nf-core's configs."""
    (tmp_path / "nfcore_custom.config").write_text(SAME_NAMES)
    shutil.copytree(ROOT / "conf", tmp_path / "copy" / "conf")
    (tmp_path / "copy" / "main.nf").touch()
    config = re.sub(r'"https://[^"]+"', f"'{tmp_path}'", (ROOT / "nextflow.config").read_text())
    (tmp_path / "copy" / "nextflow.config").write_text(config)
    done = call(nextflow, tmp_path, "config", "-flat", "-profile", profile, "./copy", strict=profile != "awsbatch")
    assert done.returncode == 0 and "stand-in" in done.stdout, done.stdout
    assert [line for line in PROFILES[profile] if line not in done.stdout] == []
    assert not re.search(r"\.container = |eu-west-1|ec2-user|queue = false|validation\.", done.stdout)


def test_every_process_has_an_image_of_its_own(recent, tmp_path):
    done = call(recent, tmp_path, "-q", "inspect", "-profile", "docker", ROOT, "--image_prefix", "registry.invalid/lab")
    found = json.loads(done.stdout[done.stdout.index("{") :])["processes"]
    names = {name: re.sub("([A-Z]+)", r"-\1", name).lower() for name in processes()}
    images = {process: f"registry.invalid/lab/unbraid-{name}:{__version__}" for process, name in names.items()}
    assert {process["name"]: process["container"] for process in found} == images


def test_a_stub_run_on_the_oldest_nextflow_retries_a_killed_task_with_more_memory(tmp_path, study):
    oldest = os.environ.get("UNBRAID_OLDEST_NEXTFLOW") or unavailable("UNBRAID_OLDEST_NEXTFLOW names no Nextflow 24.10")
    assert version_of(oldest) == (24, 10)
    kill = "process { withName: check { beforeScript = { task.attempt == 1 ? 'exit 137' : 'true' } } }\n"
    (tmp_path / "kill.config").write_text(kill)
    done = launch(oldest, tmp_path, "-c", "kill.config", *study).succeeded()
    assert done.processes("COMPLETED") == searching_processes() - {"testData"}
    attempts = [(task["exit"], task["memory"]) for task in done.tasks if task["process"] == "check"]
    assert attempts == [("137", "1.8 GB"), ("0", "3.5 GB")]
    assert sorted(path.name for path in (done.out / "pseudo").iterdir()) == ["a.mzML", "b.mzML"]


def test_a_stored_index_a_joined_library_and_a_table_of_windows_are_staged(nextflow, tmp_path, study, baseline):
    (tmp_path / "my windows.csv").write_text("400,425\n425,450\n")
    (tmp_path / "settings.toml").write_text('windows = "my windows.csv"\n')
    index = baseline / "work" / "study" / "index"
    files = "--index", index, "--config", "settings.toml", "--joined_library", baseline / "library" / "library.tsv"
    done = launch(nextflow, tmp_path, *study[:3], *files).succeeded()
    assert done.processes("COMPLETED") == searching_processes() - {"testData", "buildIndex"}
    folder = {task["process"]: Path(task["workdir"]) for task in done.tasks}
    assert (folder["convert"] / "windows" / "my windows.csv").is_file()
    assert (folder["refine"] / "index").resolve() == index.resolve()
    assert (folder["adaptModels"] / "joined" / "library.tsv").is_file()


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("b,b.mzML,swath", r"sheet\.csv: row 3: the acquisition 'swath' is not known"),
        ("b,gone.mzML", r"sheet\.csv: row 3: \S*gone\.mzML cannot be found"),
        ("b,$HOME.mzML", r"sheet\.csv: row 3: Nextflow cannot stage"),
    ],
)
def test_a_bad_samplesheet_stops_the_launch_at_once(nextflow, tmp_path, study, row, message):
    (tmp_path / "sheet.csv").write_text(f"sample,file,acquisition\na,a.mzML\n{row}\n")
    done = launch(nextflow, tmp_path, *study)
    assert done.status != 0
    assert re.search(message, done.log), done.log
    assert set(re.findall(r"Submitted process > (\S+)", done.log)) == {"check"}


def test_a_misspelt_parameter_is_an_error_that_suggests_the_right_one(nextflow, tmp_path, study):
    done = launch(nextflow, tmp_path, *study, "--mised_cleavages", "2")
    assert done.status != 0
    assert "--mised_cleavages is not a parameter. Did you mean --missed_cleavages?" in done.log
    assert done.tasks == []


def test_help_lists_every_setting_and_writes_no_results(nextflow, tmp_path):
    done = call(nextflow, tmp_path, "run", ROOT, "--help")
    assert done.returncode == 0, done.stdout
    assert [name for name in ("input", *Settings().flat()) if f"  --{name} " not in done.stdout] == []
    assert not (tmp_path / "results").exists()
