"""Real launches, with real stages."""

import json
import shlex
import shutil
from pathlib import Path

import pytest
from commands import differences, study_options, unbraid
from nextflow.launcher import launch, searching_processes, simulated_input

ODD_NAME = 'Bob\'s "run" & `id` (ü); 1'


@pytest.fixture(scope="module")
def first(nextflow, tmp_path_factory):
    return launch(nextflow, tmp_path_factory.mktemp("launch"), "-profile", "test").succeeded()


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


def test_pipeline_info_has_a_timeline_and_each_stage_once_with_its_versions(first):
    assert (first.out / "pipeline_info" / "execution_timeline_test.html").stat().st_size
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
    options += ["--entrapment_fasta", "foreign.fasta"]
    again = launch(nextflow, folder, "-profile", "test", "-resume", *options, "--variable_mods", mods, out="again")
    assert again.succeeded().processes("CACHED") == {"testData", "convert", "trace4d", "demux"}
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


def test_a_corrupt_run_is_named_and_a_launch_without_it_repeats_nothing(nextflow, first, tmp_path):
    data, runs = simulated_input(first), tmp_path / "my runs"
    shutil.copytree(data / "tiny-diapasef.d", runs / f"{ODD_NAME}.d")
    (runs / "cut.mzML").write_bytes((data / "tiny-orbitrap.mzML").read_bytes()[:200_000])
    good = f"sample\tfile\nodd\t{ODD_NAME}.d/\nplain\t{data / 'tiny-orbitrap.mzML'}\n"
    (runs / "my sheet.tsv").write_text(good + "cut\tcut.mzML\n", "utf-8")
    # With room for all at once, the good runs are under way whenever the bad one fails.
    (tmp_path / "room.config").write_text("executor.queueSize = 4\nexecutor.cpus = 4\nexecutor.memory = '8 GB'\n")
    options = ["--input", "my runs/my sheet.tsv", "--fasta", data / "proteins.fasta"]
    options += ["--max_cpus", "1", "--max_memory", "2.GB"]

    failed = launch(nextflow, tmp_path, "-c", "room.config", *options, out="failed")
    assert failed.status != 0
    assert "error: input/cut.mzML: " in failed.log
    assert "Traceback" not in failed.log
    assert [(task["tag"], task["exit"]) for task in failed.tasks if task["status"] == "FAILED"] == [("cut", "2")]
    assert {(task["cpus"], task["memory"]) for task in failed.tasks} == {("1", "2 GB")}
    assert not (failed.out / "run.json").exists()
    done = failed.with_status("COMPLETED") - {("check", "-")}
    assert {("convert", ODD_NAME), ("convert", "tiny-orbitrap"), ("buildIndex", "-")} <= done

    (runs / "my sheet.tsv").write_text(good, "utf-8")
    resumed = launch(nextflow, tmp_path, "-resume", *options).succeeded()
    assert resumed.with_status("CACHED") == done
    assert (resumed.out / "pseudo" / f"{ODD_NAME}.mzML").is_file()
    assert f"\n{ODD_NAME}\t" in (resumed.out / "precursors.tsv").read_text("utf-8")
