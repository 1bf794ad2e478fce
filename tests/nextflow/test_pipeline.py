"""Real launches, with real stages."""

import json
import os
import re
import shlex
import shutil
from pathlib import Path

import pytest
from commands import differences, study_options, unbraid
from nextflow.launcher import launch, searching_processes, simulated_input

ODD_NAME = 'Bob\'s "run" & `id` (ü); 1'
LEARNED = ("entries.parquet", "models.parquet")
# As with object storage: a task works in a folder of its own, on copies of its inputs.
COPYING = ["-process.scratch=true", "-process.stageInMode=copy"]


@pytest.fixture(scope="module")
def first(nextflow, tmp_path_factory):
    return launch(nextflow, tmp_path_factory.mktemp("launch"), "-profile", "test", *COPYING).succeeded()


def unbraid_run(out, *options):
    assert unbraid("run", *options, "--out", out) == 0
    return out


def assert_equals_unbraid_run(finished, out):
    assert differences(finished.out, out) == []
    ours, theirs = (json.loads((folder / "run.json").read_text()) for folder in (finished.out, out))
    assert ours.keys() == theirs.keys() - {"threads"}
    assert (ours["settings"], ours["design"]) == (theirs["settings"], theirs["design"])
    counts = [{(step["stage"], step["run"]): step["counts"] for step in record["stages"]} for record in (ours, theirs)]
    assert counts[0] == counts[1]


def test_the_test_profile_publishes_what_unbraid_run_does(first, baseline):
    assert first.processes("COMPLETED") == searching_processes()
    rows = (first.out / "precursors.tsv").read_text().splitlines()
    for run in ("tiny-diapasef", "tiny-orbitrap"):
        assert sum(row.startswith(run) for row in rows) > 100
    assert_equals_unbraid_run(first, baseline)
    assert "Time per stage" in (first.out / "report.html").read_text("utf-8")


@pytest.mark.skipif(not os.environ.get("UNBRAID_TEST_SLURM"), reason="set UNBRAID_TEST_SLURM where sbatch works")
def test_the_test_profile_runs_on_slurm(nextflow, baseline, tmp_path):
    done = launch(nextflow, tmp_path, "-profile", "test,slurm").succeeded()
    assert all("#SBATCH" in (Path(task["workdir"]) / ".command.run").read_text() for task in done.tasks)
    assert_equals_unbraid_run(done, baseline)


def test_pipeline_info_has_a_timeline_and_each_stage_once_with_its_versions(first):
    for page in ("timeline", "report"):
        assert (first.out / "pipeline_info" / f"execution_{page}_test.html").stat().st_size
    assert (first.out / "pipeline_info" / "software_versions.yml").read_text().count("trace4d:\n  unbraid:") == 1


def test_no_command_names_a_file_outside_its_task(first):
    for task in first.tasks:
        script = (Path(task["workdir"]) / ".command.sh").read_text()
        words = [part for word in shlex.split(script, comments=True) for part in word.split("=")]
        assert [word for word in words if word.startswith(("/", "~")) or ".." in word or "://" in word] == []


def test_resume_after_new_search_settings_keeps_the_spectra(nextflow, first):
    folder, mods = first.out.parent, "Oxidation@M, Gln->pyro-Glu@n-term:Q"
    (folder / "my settings.toml").write_text("candidates = 3\nfragment_ppm = 50\n")
    options = ["--config", "my settings.toml", "--fragment_ppm", "25", "--clip_methionine", "false"]
    (folder / "foreign.fasta").write_text(">other\nMSTNWEQALDRHPIVGYFKEESLLNAQTRGGWDVPYHK\n")
    options += ["--entrapment_fasta", "foreign.fasta", "--publish_stores"]
    again = launch(
        nextflow, folder, "-profile", "test", "-resume", *COPYING, *options, "--variable_mods", mods, out="again"
    )
    assert again.succeeded().processes("CACHED") == {"testData", "convert", "trace4d", "demux"}
    for_view = {path.name for path in (again.out / "work" / "runs" / "tiny-orbitrap").iterdir()}
    assert for_view == {"store.parquet", "spectra.parquet", "model.parquet"}
    assert not (first.out / "work").exists()
    assert not again.processes("CACHED") & again.processes("COMPLETED")
    flags = ["--candidates", "3", "--fragment-ppm", "25", "--no-clip-methionine", "--variable-mods", mods]
    flags += ["--entrapment-fasta", folder / "foreign.fasta", *study_options(simulated_input(first))]
    assert_equals_unbraid_run(again, unbraid_run(folder / "one-machine", *flags))


def test_a_library_skips_the_search_and_publishes_what_unbraid_run_does(nextflow, first):
    folder, library = first.out.parent, first.out / "library" / "library.blib"
    sheet = folder / "study.sdrf.tsv"
    run = simulated_input(first) / "tiny-orbitrap.mzML"
    sheet.write_text(f"source name\tcomment[data file]\tfactor value[dose]\nliver\t{run}\thigh\n")
    options = ["--library", library, "--fdr", "0.05"]
    done = launch(nextflow, folder, "--input", sheet, *options, "--max_cpus", "1", out="matched").succeeded()
    assert done.processes("COMPLETED") == {"check", "importLibrary", "convert", "quantify", "mergeQuantities", "report"}
    assert '"high","liver"' in (done.out / "msstats.csv").read_text()
    assert_equals_unbraid_run(done, unbraid_run(folder / "matched-here", "--samplesheet", sheet, *options))


@pytest.fixture(scope="module")
def mended(nextflow, first, tmp_path_factory):
    """A launch on the test profile's diaPASEF run and a corrupt one, and the resumed launch without the second."""
    folder = tmp_path_factory.mktemp("mended")
    data, runs = simulated_input(first), folder / "my runs"
    shutil.copytree(data / "tiny-diapasef.d", runs / f"{ODD_NAME}.d")
    (runs / "cut.mzML").write_bytes((data / "tiny-orbitrap.mzML").read_bytes()[:200_000])
    good = f"sample\tfile\nodd\t{ODD_NAME}.d/\n"
    (runs / "my sheet.tsv").write_text(good + "cut\tcut.mzML\n", "utf-8")
    # With room for all at once, the good run is under way whenever the bad one fails.
    (folder / "room.config").write_text("executor.queueSize = 4\nexecutor.cpus = 4\nexecutor.memory = '8 GB'\n")
    options = ["--input", "my runs/my sheet.tsv", "--fasta", data / "proteins.fasta", *COPYING]
    options += ["--max_cpus", "1", "--max_memory", "2.GB"]
    failed = launch(nextflow, folder, "-c", "room.config", *options, out="failed")
    (runs / "my sheet.tsv").write_text(good, "utf-8")
    return failed, launch(nextflow, folder, "-resume", *options).succeeded()


def test_a_corrupt_run_is_named_and_a_launch_without_it_repeats_nothing(mended):
    failed, resumed = mended
    assert failed.status != 0
    assert "error: input/cut.mzML: " in failed.log
    assert "Traceback" not in failed.log and "were lost" not in failed.log
    assert [(task["tag"], task["exit"]) for task in failed.tasks if task["status"] == "FAILED"] == [("cut", "2")]
    assert {(task["cpus"], task["memory"]) for task in failed.tasks if task["process"] != "check"} == {("1", "2 GB")}
    assert not (failed.out / "run.json").exists()
    done = failed.with_status("COMPLETED") - {("check", "-")}
    assert {("convert", ODD_NAME), ("buildIndex", "-")} <= done
    assert resumed.with_status("CACHED") == done
    assert (resumed.out / "pseudo" / f"{ODD_NAME}.mzML").is_file()
    assert f"\n{ODD_NAME}\t" in (resumed.out / "precursors.tsv").read_text("utf-8")


def copied_bytes(finished, run):
    """The size of each file or folder that each task of one run copied in, but for what the study learned."""
    sizes = {}
    for task in (task for task in finished.tasks if task["tag"] == run):
        staging = re.search(
            r"(?ms)^nxf_stage\(\) \{$(.*?)^\}", (Path(task["workdir"]) / ".command.run").read_text("utf-8")
        )
        copies = [shlex.split(line)[2:] for line in staging[1].splitlines() if line.strip().startswith("cp -fRL")]
        copies += [shlex.split(line)[-2:] for line in staging[1].splitlines() if "&& cp -fRL" in line]
        assert copies and "ln -s" not in staging[1]
        files = [[Path(source), *Path(source).rglob("*")] for source, name in copies if name not in LEARNED]
        sizes[task["process"]] = [sum(path.stat().st_size for path in paths if path.is_file()) for paths in files]
    return sizes


def test_no_task_for_one_run_stages_more_when_another_run_is_added(first, mended):
    alone, with_another = copied_bytes(mended[1], ODD_NAME), copied_bytes(first, "tiny-diapasef")
    assert with_another.keys() >= alone.keys() >= {"convert", "refine", "rescore", "quantify"}
    for process, sizes in alone.items():
        # What the study learns changes the run's own matches a little. A file of the whole study would double.
        assert with_another[process] == pytest.approx(sizes, rel=0.2), process
