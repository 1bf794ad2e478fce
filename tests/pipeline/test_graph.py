from pathlib import Path

from unbraid.pipeline.graph import demands_of
from unbraid.pipeline.ledger import Step


def step(stage, inputs, outputs, part=""):
    return Step(stage, None, [*map(Path, inputs.split())], [*map(Path, outputs.split())], None, dict, part=part)


STEPS = [
    step("convert", "a.d", "a/store"),
    step("convert", "b.d", "b/store"),
    step("build-index", "db.fasta", "index"),
    step("demux", "a/store", "a/spectra"),
    step("demux", "a/spectra", "a.mzML", part="export"),
    step("open-search", "a/spectra index/index.json", "a/candidates"),
]


def test_a_step_waits_for_its_own_inputs_only():
    demands = demands_of(STEPS)
    assert [demand.after for demand in demands] == [[], [], [], [0], [3], [2, 3]]
    assert [demand.is_urgent for demand in demands] == [True, True, True, True, False, True]


def test_a_slow_index_waits_until_the_runs_have_proved_whole():
    assert demands_of(STEPS, index_is_slow=True)[2].after == [0, 1]
