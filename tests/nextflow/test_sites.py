"""Launches as an institution's users make them. No stage really runs, and nothing is fetched."""

import json
import re
import shlex
from pathlib import Path

import pytest
from nextflow.launcher import ROOT, call

SITE = """
profiles {
    university {
        params.config_profile_description = 'A cluster'
        params.cluster_account = 'lab'
        process.errorStrategy = 'ignore'
    }
    awsbatch {
        params.awsqueue = false
        params.awscli = '/home/ec2-user/miniconda/bin/aws'
        process.queue = params.awsqueue
        aws.batch.cliPath = params.awscli
    }
}
"""
OWN = """
params.outdir = 'chosen'
params.aws_work_dir = 'bucket'
params.awsregion = 'nowhere-1'
params.awsqueue = 'ours'
process { withName: check { afterScript = { "echo ${task.queue} > queue.txt" } } }
process.executor = 'local'
process { withName: trace4d { beforeScript = { meta.id == 'b' ? 'exit 1' : 'true' } } }
process { withName: percolate { ext.args = '--write-pin' } }
"""


@pytest.fixture
def at_site(nextflow, tmp_path, study):
    """A launch under a site's profile, in which run b fails. A -c file gives the folders, and keeps the tasks local."""
    (tmp_path / "configs").mkdir()
    (tmp_path / "configs" / "nfcore_custom.config").write_text(SITE)
    (tmp_path / "own.config").write_text(OWN)
    options = [
        "-profile",
        "university,awsbatch",
        "--custom_config_base",
        tmp_path / "configs",
        "-c",
        "own.config",
        *study[:3],
    ]
    return lambda *more: call(nextflow, tmp_path, "run", ROOT, *options, *more, strict=False)


def test_a_lost_run_fails_the_launch_and_is_named_though_the_site_ignores_errors(at_site):
    done = at_site("--fasta", "p.fasta")
    assert done.returncode != 0
    assert "these runs were lost: b." in done.stdout, done.stdout


def test_a_run_whose_task_meets_a_full_disk_is_not_skipped(at_site, tmp_path):
    (tmp_path / "own.config").write_text(OWN.replace("'exit 1'", "'exit 74'").replace("trace4d", "convert"))
    done = at_site("--fasta", "p.fasta", "--skip_failed_runs")
    assert done.returncode != 0 and "left out" not in done.stdout, done.stdout
    assert any('UNBRAID_DISK_STATUS="74"' in path.read_text() for path in tmp_path.glob("bucket/*/*/.command.run"))


def test_de_novo_sequencing_needs_no_database(at_site, tmp_path):
    done = at_site("--de_novo", "--skip_failed_runs")
    assert done.returncode == 0 and "openSearch" not in done.stdout, done.stdout
    assert {"denovo.parquet", "denovo.tsv", "report.html"} <= {path.name for path in (tmp_path / "chosen").iterdir()}
    assert list(json.loads((tmp_path / "chosen" / "run.json").read_text())["skipped_runs"]) == ["b"]


def test_failed_runs_can_be_skipped_and_everything_lands_in_the_chosen_folder(at_site, tmp_path):
    (tmp_path / "q.fasta").write_text(">q\nELVISLIVESK\n")
    (tmp_path / "sheet.csv").write_text("sample,file\na,a.mzML\nb,b.mzML\nc,gone.mzML\n")
    (tmp_path / "params.yml").write_text("fasta: ['{p,q}.fast?']\nsecond_pass: off\nskip_failed_runs: true\n")
    done = at_site("-params-file", "params.yml", "--across_runs", "--de_novo")
    assert done.returncode == 0, done.stdout
    assert "b is left out of the study" in done.stdout
    record = json.loads((tmp_path / "chosen" / "run.json").read_text())
    assert (sorted(record["skipped_runs"]), list(record["runs"]), list(record["design"])) == (
        ["b", "gone"],
        ["a"],
        ["a"],
    )
    assert [Path(path).name for path in record["fasta"]] == ["p.fasta", "q.fasta"]
    assert "analyse:percolate" in done.stdout and "analyse:rescore" not in done.stdout
    assert record["settings"]["second_pass"] == "off"
    assert list((tmp_path / "bucket").glob("*/*/.command.sh")) and not list(tmp_path.glob("work/*/*/.command.sh"))
    assert [path.read_text() for path in (tmp_path / "bucket").glob("*/*/queue.txt")] == ["ours\n"]
    assert "acrossRuns:correlateRuns" in done.stdout and (tmp_path / "chosen" / "denovo.parquet").exists()
    assert not (tmp_path / "results").exists() and (tmp_path / "chosen" / "precursors.tsv").exists()
    reports = {re.sub(r"_\d.*", "", path.name) for path in (tmp_path / "chosen" / "pipeline_info").iterdir()}
    assert reports == {"execution_trace", "execution_timeline", "execution_report", "software_versions.yml"}


@pytest.fixture(scope="module")
def answers(nextflow, tmp_path_factory):
    """What the launch's checks say of plain values. Their paths are only texts, and none is opened."""
    folder = tmp_path_factory.mktemp("functions")
    (folder / "nextflow_schema.json").symlink_to(ROOT / "nextflow_schema.json")
    (folder / "ask.nf").write_text(f"""
        include {{ applyAwsOptions ; cloudFaults }} from '{ROOT}/functions/site'
        include {{ stagingFault }} from '{ROOT}/functions/inputs'
        include {{ givenFlags ; groups ; nearMiss }} from '{ROOT}/functions/parameters'
        workflow {{
            def declared = groups().values().collectEntries {{ group -> group['properties'] }}
            def form = declared.findAll {{ it.value['default'] }}.collectEntries {{ [it.key, it.value['default']] }}
            def aws = [process: [executor: 'awsbatch'], aws: [region: 'one', batch: [maxSpotAttempts: 5]]]
            def good = [awsqueue: 'q', awsregion: 'one', image_prefix: 'registry.invalid/lab', outdir: 's3://b/out']
            def cloud = {{ more, work -> cloudFaults(good + more, aws, ['awsbatch'], work) }}
            def late = [awsregion: 'other', awscli: '/conda/bin/aws', aws_spot_attempts: '2']
            def names = ['fast', 'minLength', 'out', 'no_normalise', 'project', 'partition', 'igenomes_base', 'email']
            file('answers.json').text = groovy.json.JsonOutput.toJson([
                meant: names.collectEntries {{ [it, nearMiss(it, declared.keySet())] }},
                form: givenFlags(form + [preset: 'open', normalise: false]),
                typed: givenFlags([preset: 'open', search: 'closed']),
                good: cloud([:], 's3://b/work'),
                local: cloud([image_prefix: 'localhost', outdir: 'results'], '/work'),
                late: applyAwsOptions(late, [batch: [cliPath: '/opt/aws-cli/bin/aws', maxSpotAttempts: 5]]),
                named: applyAwsOptions(late, [region: 'one', batch: [cliPath: '/own/aws', maxSpotAttempts: 1]]),
                refused: [
                    ['s3://b/my runs/a.d', true, '/work'], ['/data/a b.d', true, 's3://b/work'],
                    ['s3://b/a b.mzML', false, 's3://b/work'], ['/my data/a.d', true, 's3://b/work'],
                ].collect {{ stagingFault(it[0], it[1], it[2]) != null }},
            ])
        }}
    """)
    done = call(nextflow, folder, "run", "ask.nf", strict=False)
    assert done.returncode == 0, done.stdout
    return json.loads((folder / "answers.json").read_text())


def test_only_a_near_miss_of_our_names_is_refused(answers):
    refused = {name: meant for name, meant in answers["meant"].items() if meant}
    assert refused == {"fast": "fasta", "minLength": "min_length", "out": "outdir", "no_normalise": "normalise"}


def test_the_defaults_that_a_form_sends_leave_a_preset_alone_and_a_typed_one_wins(answers):
    assert shlex.split(answers["form"]) == ["--preset=open", "--no-normalise"]
    assert shlex.split(answers["typed"]) == ["--preset=open", "--search=closed"]


def test_a_cloud_launch_needs_nothing_local(answers):
    assert answers["good"] == []
    for fault, words in zip(
        answers["local"], ("work directory in S3", "images are local", "--outdir results"), strict=True
    ):
        assert words in fault


def test_aws_parameters_from_a_config_file_apply_unless_the_option_itself_is_set(answers):
    assert answers["late"] == {"region": "other", "batch": {"cliPath": "/conda/bin/aws", "maxSpotAttempts": 2}}
    assert answers["named"] == {"region": "one", "batch": {"cliPath": "/own/aws", "maxSpotAttempts": 1}}


def test_only_a_folder_whose_path_in_s3_has_a_space_is_refused(answers):
    assert answers["refused"] == [True, True, False, False]
