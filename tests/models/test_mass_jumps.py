from dataclasses import replace

import numpy as np
import pytest

from unbraid.convert import convert
from unbraid.formats.runs.mzml_writer import write_mzml
from unbraid.formats.runs.readers import read_scans
from unbraid.models.mass_jumps import STEP, find_jumps, scan_steps
from unbraid.tables.scan import MassJump, Scan
from unbraid.tables.store import RunStore


def lane(seed, ppm, delay=0.0, ions=30, scatter=3.0):
    """Lasting ions among ten times as much noise. `ppm` gives the mass error at a time."""
    random = np.random.default_rng(seed)
    lasting = random.uniform(300, 1200, ions)
    scans = []
    for time in np.arange(60.0) + delay:
        mz = np.append(lasting * (1 + 1e-6 * random.normal(ppm(time), scatter, ions)), random.uniform(300, 1200, 300))
        height = np.append(random.uniform(5, 50, ions), random.uniform(1, 6, 300))
        order = np.argsort(mz)
        scans.append(Scan(0, 2, time, mz[order].astype(np.float32), height[order].astype(np.float32)))
    return scans


@pytest.mark.parametrize("seed", range(5))
def test_jumps_are_placed_between_two_lanes_scans_and_drift_is_none(seed):
    def jumping(time):
        return 20 * (time > 20.45) - 70 * (time > 41.05)

    def steps(ppm):
        return np.concatenate([scan_steps(lane((seed, at), ppm, at / 10)) for at in range(10)])

    found = find_jumps(steps(jumping), 2)
    assert [jump.time for jump in found] == pytest.approx([20.5, 41.1])
    assert [jump.ppm for jump in found] == pytest.approx([20, -70], abs=1.5)
    assert find_jumps(steps(lambda time: time / 2), 2) == []


def test_noise_alone_has_no_jump():
    assert find_jumps(scan_steps(lane(0, lambda _: 0, ions=0)), 1) == []


@pytest.mark.parametrize("name", ["dia/hela-staggered.mzML", "dia/swath-hye.mzXML", "dda/hek293-velos.mzML"])
def test_a_real_run_has_no_jump_and_reads_as_before_when_it_is_given_one(real_data, tmp_path, caplog, name):
    convert(real_data / name, tmp_path / "plain")
    plain = RunStore(tmp_path / "plain")
    assert plain.mass_jumps == []
    middle = float(np.median(plain.times))
    scans = [
        replace(scan, mz=scan.mz * np.float32(1 + 30e-6 * (scan.time > middle)))
        for scan in read_scans(real_data / name)
    ]
    write_mzml(tmp_path / "jumping.mzML", scans, len(scans), "jumping")
    convert(tmp_path / "jumping.mzML", tmp_path / "jumping")
    jumping = RunStore(tmp_path / "jumping")
    assert jumping.mass_jumps == [
        MassJump(level, pytest.approx(middle, abs=4), pytest.approx(30, abs=2.5)) for level in (1, 2)
    ]
    assert "Masses jump by +" in caplog.text
    ms1 = plain.lanes_of("ms1")[0]
    assert jumping.read(ms1).mz == pytest.approx(plain.read(ms1).mz, rel=2.5e-6)


@pytest.mark.parametrize("name", ["hela-ddapasef.d", "diapasef-background.d"])
def test_real_timstof_runs_have_no_jump(real_data, tmp_path, name):
    convert(real_data / "tims-runs" / name, tmp_path / "store")
    assert RunStore(tmp_path / "store").mass_jumps == []


@pytest.mark.parametrize("strays", [slice(1), slice(3), slice(-3, None)])
def test_a_few_lanes_at_an_end_of_a_run_make_no_jump(strays):
    before = np.arange(400) * 0.05
    steps = np.array([(time, time + 2, 0, 1, 30) for time in before], STEP)
    steps["ppm"][strays] = -56
    assert find_jumps(steps, 2) == []


def test_a_stray_step_beside_a_jump_makes_no_second_one():
    before = np.arange(400) * 0.05
    steps = np.array([(time, time + 2, 25 * (time < 10.02 < time + 2), 1, 30) for time in before], STEP)
    steps[201] = 10.05, 12.05, -90, 1, 30
    steps[160] = 8.0, 10.0, -90, 1, 30
    assert [jump.ppm for jump in find_jumps(steps, 2)] == [pytest.approx(25, abs=3.5)]
