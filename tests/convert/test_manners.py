"""Runs from an ion trap, and runs that were fragmented with electrons."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from commands import unbraid
from convert.helpers import WINDOWS, cycles, stored
from formats.mzml_text import term, write

from unbraid.convert import inspect_run
from unbraid.formats.runs.mzml_writer import write_mzml
from unbraid.formats.runs.readers import identify, read_scans, read_source
from unbraid.models.peak_shape import mass_scatter, measure_shape
from unbraid.simulate import judge
from unbraid.tables.store import Peaks

CONFIGURATIONS = "".join(
    f'<instrumentConfiguration id="{name}"><componentList><analyzer>{term(1000081)}</analyzer>'
    f"<analyzer>{term(number)}</analyzer></componentList></instrumentConfiguration>"
    for name, number in (("orbitrap", 1000484), ("trap", 1000083))
)


def activated(spectra, *numbers):
    activation = f"<activation>{''.join(map(term, numbers))}</activation></precursor>"
    return [text.replace("</precursor>", activation) for text in spectra]


def test_the_analyser_is_read_from_a_configuration_or_a_filter_line(tmp_path):
    def analyser(spectra, default):
        path = write(tmp_path / "run.mzML", spectra, CONFIGURATIONS)
        path.write_text(path.read_text().replace("<run>", f'<run defaultInstrumentConfigurationRef="{default}">'))
        return inspect_run(path)["analyser"]

    plain = cycles(WINDOWS)
    own = '<scan instrumentConfigurationRef="trap">'
    assert analyser(plain, "orbitrap") is None
    assert analyser(plain, "trap") == "ion trap for MS1 and MS2"
    hybrid = [text.replace("<scan>", own) if "<precursor>" in text else text for text in plain]
    assert analyser(hybrid, "orbitrap") == "ion trap for MS2"
    assert analyser(cycles(WINDOWS, in_scan=term(1000512, "ITMS + c NSI Full ms")), "orbitrap") is not None
    assert analyser(cycles(WINDOWS, in_scan=term(1000512, "FTMS + c NSI Full ms")), "trap") is None


@pytest.mark.parametrize(
    ("numbers", "name"),
    [
        ([1000422], None),
        ([1003294], "EAD"),
        ([1000598], "ETD"),
        ([1000250], "ECD"),
        ([1000598, 1002678], "EThcD"),
        ([1002631], "EThcD"),
    ],
)
def test_inspect_names_the_activation(tmp_path, numbers, name):
    report = inspect_run(write(tmp_path / "run.mzML", activated(cycles(WINDOWS), *numbers)))
    assert report["activation"] == (name and f"{name} in 100% of MS2")
    assert any("c and z ions" in text for text in report["warnings"]) == bool(name)


def test_mzxml_tells_both(tmp_path):
    scan = '<scan num="1" msLevel="2"><precursorMz activationMethod="ETD+SA">500</precursorMz></scan>'
    head = '<msInstrument><msMassAnalyzer value="radial ejection linear ion trap"/></msInstrument>'
    (tmp_path / "run.mzXML").write_text(f"<mzXML><msRun>{head}{scan}</msRun></mzXML>")
    list(read_source(source := identify(tmp_path / "run.mzXML"), "native"))
    assert source.manners == {(2, "ion trap"): 1, (2, "ETciD"): 1}


@pytest.mark.parametrize(
    ("name", "manners"),
    [
        ("odd/stellar-dda.raw", {(1, "ion trap"): 3, (2, "ion trap"): 60}),
        ("odd/fusion-ethcd.raw", {(2, "EThcD"): 1}),
        ("odd/fusion-ethcd.vendor.mzML", {(2, "EThcD"): 1}),
        ("dia/exploris-staggered.raw", {}),
    ],
)
def test_real_files_tell_both(real_data, name, manners):
    list(read_source(source := identify(real_data / name), "native"))
    assert source.manners == manners


def test_a_run_of_c_and_z_ions_is_not_taken_for_a_blank(simulated, tmp_path, capsys):
    (tmp_path / "other.fasta").write_text(">other\n" + "MAGWDEFTHKNQYSVLCEPR" * 3 + "\n")
    run = write(tmp_path / "run.mzML", activated(cycles(WINDOWS, 8), 1003294))
    assert unbraid("run", run, "--fasta", tmp_path / "other.fasta", "--out", tmp_path / "out") == 0
    warnings = (tmp_path / "out/warnings.tsv").read_text()
    assert "fragmented with electrons (EAD" in warnings
    assert "blank" not in warnings + capsys.readouterr().err


def test_a_scatter_that_is_not_measured_is_called_assumed(tmp_path, caplog):
    store = stored(
        tmp_path, cycles(WINDOWS, 2, in_scan=term(1000512, "ITMS + c NSI Full ms"), mz=[200.0], intensity=[5])
    )
    assert measure_shape(store).ms2_ppm == 240
    assert "by an assumed 240.0 ppm in MS2" in caplog.text


def scans_of(draw):
    mz = np.sort([draw() for _ in range(60)]).astype(np.float32)
    flat = np.ones(mz.size, np.float32)
    return [Peaks(np.arange(60.0), mz.shape[1] * np.arange(61), mz.ravel(), flat, 0 * flat, flat[:0], flat[:0])]


@pytest.mark.parametrize("ppm", [5, 30, 100, 240])
def test_scatter_is_measured_whatever_the_file_says(ppm):
    random = np.random.default_rng(0)
    ions = iter(np.lib.stride_tricks.sliding_window_view(random.uniform(300, 1200, 1000), 100)[::10])
    samples = scans_of(lambda: next(ions) * (1 + 1e-6 * ppm * random.normal(size=100)))
    assert [mass_scatter(samples, said) for said in (False, True)] == pytest.approx([ppm, ppm], rel=0.15)


def test_noise_near_whole_masses_is_not_taken_for_an_ion_trap():
    random = np.random.default_rng(0)
    samples = scans_of(lambda: random.integers(400, 1000, 200) * 1.0005 + random.normal(0, 0.07, 200))
    assert (mass_scatter(samples) or 0) < 50


def test_an_ion_trap_run_is_analysed_and_no_shift_is_sought_in_it(simulated, baseline, tmp_path, capsys):
    random = np.random.default_rng(0)

    def scattered(scan):
        mz = (scan.mz * (1 + 240e-6 * random.normal(size=len(scan.mz)))).astype(np.float32)
        return replace(scan, mz=np.sort(mz), intensity=scan.intensity[np.argsort(mz)])

    scans = list(map(scattered, read_scans(simulated / "tiny-orbitrap.mzML")))
    write_mzml(tmp_path / "tiny-orbitrap.mzML", scans, len(scans), "trap")
    call = ["run", tmp_path / "tiny-orbitrap.mzML", "--index", baseline / "work/study/index", "--out", tmp_path / "out"]
    assert unbraid(*call) == 0
    verdict, usual = (
        judge(out / "precursors.parquet", simulated / "truth.tsv", "tiny-orbitrap")
        for out in (tmp_path / "out", baseline)
    )
    assert verdict.reported > 0.5 * usual.reported and verdict.false < 0.03 * verdict.reported
    assert not pd.read_csv(tmp_path / "out/warnings.tsv", sep="\t")["Message"].astype(str).str.contains("ppm").any()
    assert unbraid(*call, "--search", "open") == 2
    assert "as in an ion trap" in capsys.readouterr().err
