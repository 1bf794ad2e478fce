"""Small runs side by side."""

from threading import Barrier, Event

import pytest

from unbraid.pipeline import abreast
from unbraid.pipeline.abreast import meanwhile, phases, runs_abreast, split_off_index, started
from unbraid.pipeline.ledger import Step
from unbraid.settings import IndexSettings

PATIENCE = 60  # seconds; only a fault makes a test wait


def step(stage, run, work=None):
    return Step(stage, run, [], [], None, work)


def do(own):
    own.work()


def test_runs_go_abreast_only_while_they_are_small_and_the_memory_holds_them(tmp_path, monkeypatch):
    monkeypatch.setattr(abreast, "SMALL_RUN_BYTES", 100)
    monkeypatch.setattr(abreast, "available_memory", lambda: 3 * abreast.MEMORY_PER_RUN)
    small, large = tmp_path / "small.mzML", tmp_path / "large.d"
    small.write_bytes(bytes(100))
    large.mkdir()
    for name in ("analysis.tdf", "analysis.tdf_bin"):
        (large / name).write_bytes(bytes(60))
    assert [runs_abreast([small] * runs, threads) for runs, threads in ((1, 8), (5, 2), (5, 8))] == [1, 2, 3]
    assert runs_abreast([small, large], 8) == 1
    monkeypatch.setattr(abreast, "available_memory", lambda: abreast.MEMORY_PER_RUN // 2)
    assert runs_abreast([small] * 2, 8) == 1


def test_a_phase_ends_after_converting_and_at_each_step_of_the_study():
    order = "convert:a convert:b trace:a trace:b collect:a collect:b join: trace:joined percolate: quantify:a"
    steps = [step(stage, run or None) for stage, run in (word.split(":") for word in order.split())]
    found = [{run: [own.stage for own in chain] for run, chain in phase.items()} for phase in phases(steps, {"a", "b"})]
    assert found == [
        {"a": ["convert"], "b": ["convert"]},
        {"a": ["trace", "collect"], "b": ["trace", "collect"]},
        {None: ["join", "trace", "percolate"]},
        {"a": ["quantify"]},
    ]


def test_only_a_quick_index_is_built_while_the_runs_are_converted():
    steps = [step("convert", "a"), step("build-index", None), step("trace", "a")]
    assert split_off_index(steps, IndexSettings(), 2) == (steps[1:2], steps[::2])
    assert split_off_index(steps, IndexSettings(), 1) == ([], steps)
    assert split_off_index(steps, IndexSettings(specificity="semi"), 2) == ([], steps)


def test_a_step_goes_on_meanwhile_and_its_error_reaches_the_caller():
    both_work = Barrier(2, timeout=PATIENCE)

    def fail():
        both_work.wait()
        raise ValueError("no peptide")

    with pytest.raises(ValueError, match="no peptide"), meanwhile([step("build-index", None, fail)], do):
        both_work.wait()


def test_two_runs_work_at_once_and_the_last_takes_all_threads():
    both_work, first_is_done, given = Barrier(2, timeout=PATIENCE), Event(), []

    def meet(threads):
        given.append(threads)
        both_work.wait()

    def outlast(threads):
        meet(threads)
        assert first_is_done.wait(PATIENCE)

    chains = {
        "a": [step("trace", "a", meet)],
        "b": [step("trace", "b", outlast), step("demux", "b", lambda threads: given.append(threads))],
    }
    with started(chains, do, abreast=2, threads=4) as waits:
        waits["a"]()
        first_is_done.set()
        waits["b"]()
    assert given == [2, 2, 4]


def test_an_error_reaches_the_caller_and_the_other_run_starts_no_further_step(monkeypatch):
    both_work, stopping, done = Barrier(2, timeout=PATIENCE), Event(), []
    monkeypatch.setattr(abreast, "Event", lambda: stopping)

    def fail(threads):
        both_work.wait()
        raise ValueError("damaged")

    def outlast(threads):
        both_work.wait()
        done.append(stopping.wait(PATIENCE))

    chains = {
        "a": [step("trace", "a", fail)],
        "b": [step("trace", "b", outlast), step("demux", "b", lambda threads: done.append("demux"))],
    }
    with pytest.raises(ValueError, match="damaged"), started(chains, do, abreast=2, threads=2) as waits:
        waits["a"]()
    assert done == [True]
