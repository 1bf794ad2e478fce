"""Compile the kernels, by taking the fewest tiny simulated runs down every path that has kernels of its own."""

import logging
import shutil
import tempfile
from dataclasses import fields
from pathlib import Path

import numpy as np

from unbraid.across_runs.agreement import SoughtIons, measure_signals
from unbraid.config import resolve_settings
from unbraid.demux import demux
from unbraid.formats.runs.mgf_writer import write_mgf
from unbraid.formats.runs.readers import read_scans
from unbraid.pipeline import Database, RunInput, run_study
from unbraid.pipeline.layout import Layout
from unbraid.raw.bands import peaks_within
from unbraid.raw.points import index_points
from unbraid.raw.shape import PeakShape
from unbraid.settings import DemuxSettings
from unbraid.simulate import simulate
from unbraid.statistics.network import neural_network
from unbraid.tables.store import RunStore


def warm_up(folder: Path) -> None:
    timstof, orbitrap = (
        simulate(folder, scheme, minutes=0.2, fwhm=3.0, modified_share=0.2, name=name)
        for scheme, name in (("diapasef", "4d"), ("orbitrap", "3d"))
    )
    fasta, layout = [timstof.fasta], Layout(folder / "results")
    run_study([timstof.run, orbitrap.run], fasta, layout.out, resolve_settings(de_novo=True))
    run_study([orbitrap.run], Database(fasta, library=layout.out / "library" / "library.tsv"), folder / "matched")
    scanning = simulate(folder, "scanning", minutes=0.2, fwhm=3.0, name="scanning")
    run_study([scanning.run], fasta, folder / "scanned")

    for method in next(setting for setting in fields(DemuxSettings) if setting.name == "method").metadata["choices"]:
        inputs = layout.of_run("3d", "features"), layout.of_run("3d", "store")
        demux(*inputs, folder / "spectra.parquet", DemuxSettings(method=method))

    # The simulator has no DDA scheme, and pseudo-spectra are DDA spectra in all but origin.
    write_mgf(folder / "dda.mgf", read_scans(layout.pseudo("4d")), "dda")
    runs = [RunInput(orbitrap.run), RunInput(folder / "dda.mgf", "dda")]
    # Other presets only give these kernels other values.
    predictions = Path(shutil.copy(layout.out / "library" / "library.tsv", folder))
    run_study(runs, fasta, layout.out, resolve_settings("discovery", entrapment=True), predictions=predictions)
    # These two runs have different windows, so --across-runs would join nothing.
    peaks = RunStore(layout.of_run("4d", "store")).read(0)
    points = index_points(peaks, 20.0)
    one = np.ones(1)
    measure_signals(points, SoughtIons(one, one, one, np.arange(2), 500 * one), PeakShape(1.0, 0.01, 5.0, 5.0), 5.0)
    peaks_within(peaks, 500 * one, 600 * one)  # only dense runs are cut into bands
    # Runs this small may hold too few matches for the network.
    neural_network(*np.eye(8, dtype=np.float32).reshape(2, 4, 8))(np.eye(8, dtype=np.float32))


if __name__ == "__main__":
    logging.disable(logging.WARNING)  # runs this small draw warnings about how little they hold
    with tempfile.TemporaryDirectory() as scratch:
        warm_up(Path(scratch))
