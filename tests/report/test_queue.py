"""The runs along the queue, and what becomes of the warnings that are logged."""

import json
import logging
import struct
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import study_options, unbraid
from quantify.test_merge import merged

from unbraid.formats.runs.source import Source
from unbraid.formats.runs.started import started
from unbraid.pipeline.forecast import Forecast
from unbraid.pipeline.ledger import Step
from unbraid.report import report
from unbraid.report.likeness import correlations
from unbraid.runtime.journal import journal_of_call

ORDER = "hbfdaceg"


@pytest.mark.parametrize(("is_timed", "fall"), [(True, 0.92), (True, 0.99), (False, 0.92)])
def test_runs_are_drawn_as_they_were_acquired_and_a_large_trend_is_told(tmp_path, is_timed, fall):
    notes = {run: {"started": f"2025-01-0{1 + at}T00:00:00+00:00"} for at, run in enumerate(ORDER) if is_timed}
    runs = {run: fall ** ORDER.index(run) for run in sorted(ORDER)}
    read = merged(tmp_path, runs, {"condition": list("AABBBAAB"), "batch": list("12121212")}, notes=notes)
    page = (tmp_path / "out/report.html").read_text()
    drawn = sorted(ORDER, key=lambda run: page.index(f"<title>{run}: "))
    assert drawn == (list(ORDER) if is_timed else sorted(ORDER))
    told = ["Signal falls along the queue, by 0.8" in text for text in read("warnings")["Message"]]
    assert told == [True] * (is_timed and fall < 0.95)
    assert all(title in page for title in ("The same, by batch", "Correlation between runs", "Retention drift along"))


def test_the_correlations_are_those_of_the_shared_proteins():
    logs = np.random.default_rng(0).normal(20, 1, (4, 50)) + np.arange(50) / 10
    logs[np.random.default_rng(1).random(logs.shape) < 0.2] = np.nan
    assert correlations(logs) == pytest.approx(pd.DataFrame(logs.T).corr().to_numpy())


@pytest.mark.parametrize(
    ("head", "expected"),
    [
        (b'<mzML><run id="a"\n startTimeStamp="2024-03-01T10:00:00+02:00">', "2024-03-01T08:00:00+00:00"),
        (b"<run startTimeStamp='2024-03-01T10:00:00.5Z'>", "2024-03-01T10:00:00+00:00"),
        (b"\x01\xa1" + bytes(38) + struct.pack("<Q", 116_444_736_000_000_000), "1970-01-01T00:00:00+00:00"),
        (b'<run startTimeStamp="-infinity">', None),
        (b"<run id='a'>", None),
    ],
)
def test_when_a_run_began(tmp_path, head, expected):
    (tmp_path / "run").write_bytes(head)
    assert started(Source(tmp_path / "run")) == expected


def test_logged_warnings_reach_the_report_with_like_ones_joined_and_a_blanks_apart(tmp_path):
    roles = {"role": ["", "", "", "blank"]}
    merged(tmp_path, dict.fromkeys("abc", 1) | {"water": 0.01}, roles)
    texts = ["a: masses jump by 12 ppm", "/data/my runs/b.mzML.gz: masses jump by -9.5 ppm", "water: too few peaks"]
    record = {"format_version": 1, "warnings": ["sheet.csv is <not> UTF-8"], "design": {"water": {"role": "blank"}}}
    record["stages"] = [{"stage": "convert", "warnings": [text]} for text in texts * 2]
    (tmp_path / "run.json").write_text(json.dumps(record))
    out = tmp_path / "out"
    report(out / "precursors.parquet", out / "report.html", record=tmp_path / "run.json", warnings=out / "warnings.tsv")
    assert pd.read_table(out / "warnings.tsv")["Run"].fillna("").tolist() == ["", "a", "b"]
    boxes, _, notes = (out / "report.html").read_text().partition('<details class="notes">')
    assert boxes.count('<div class="advice">') == 2 and "a, b: masses jump" in boxes and "&lt;not&gt;" in boxes
    assert "water: too few peaks" in notes


def test_a_quiet_call_keeps_its_log_and_a_repeated_one_its_warnings(simulated, tmp_path, monkeypatch):
    from unbraid.pipeline import steps

    def warning_trace4d(*arguments, trace4d=steps.trace4d):
        logging.getLogger("unbraid.trace4d").warning("something odd")
        return trace4d(*arguments)

    monkeypatch.setattr(steps, "trace4d", warning_trace4d)
    sheet = tmp_path / "sheet.csv"
    sheet.write_text(f"sample,file,role\na,{simulated / 'tiny-orbitrap.mzML'},patient\n")
    for flags in ([], ["--no-normalise", "--fdr", "0.02"]):
        options = "--samplesheet", sheet, *study_options(simulated)[2:], "--out", tmp_path / "out", *flags
        assert unbraid("--quiet", "run", *options) == 0
        warnings = (tmp_path / "out/warnings.tsv").read_text()
        assert warnings.count("something odd") == warnings.count("the role 'patient'") == 1
    log = (tmp_path / "out/unbraid.log").read_text()
    assert log.count("warning: something odd") == 1 and log.count("Quantified") == 2 and "trace4d is up to date" in log
    methods = (tmp_path / "out/methods.md").read_text()
    assert "rate of 2% in the run" in methods and "8. Cox" in methods and "between runs" not in methods


def test_the_log_has_the_error_that_ended_a_call(tmp_path):
    with pytest.raises(ValueError), journal_of_call() as journal:
        journal.write_to(tmp_path / "log")
        raise ValueError("it broke")
    assert (tmp_path / "log").read_text() == "error: it broke\n"


def test_the_time_left_rests_on_the_work_that_was_really_done():
    steps = [Step(stage, run, [], [Path()], None, dict) for run in "abcd" for stage in ("convert", "refine", "rescore")]
    forecast = Forecast(steps, "abcd")
    for at, step in enumerate(steps[:6]):
        forecast.note(step, reused=at < 3)
    assert forecast.line(300) == "Of 4 runs: 2 read, 2 searched; about 10 min left"


def test_the_help_is_short_and_the_rest_is_one_step_away(capsys):
    assert unbraid("run", "--help") == 0
    short = capsys.readouterr().out
    assert len(short.splitlines()) < 50 and "--help-all" in short and "--preset" in short
    assert unbraid("run", "--help-all") == 0 and "--no-match-between-runs" in capsys.readouterr().out
