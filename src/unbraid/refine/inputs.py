"""Checking that a run's files belong together, and preparing to measure in it."""

from pathlib import Path

import pyarrow as pa

from unbraid.errors import InputError
from unbraid.evidence.measuring import Measurer
from unbraid.models.mass_error import calibrate
from unbraid.models.signal import SignalModel
from unbraid.peptides.index import PeptideIndex
from unbraid.raw.shape import PeakShape
from unbraid.tables.features import FeatureFile
from unbraid.tables.parquet import Metadata
from unbraid.tables.store import RunStore


def check_origin(path: Path, searched: Metadata, traced: FeatureFile) -> None:
    if "calibration" in searched:
        raise InputError(path, "these candidates are already refined", "Give the output of open-search")
    if searched["run"] != traced.metadata["run"] or searched.get("features") != traced.identity:
        cause = f"these candidates of '{searched['run']}' do not come from {traced.path}"
        raise InputError(path, cause, "Give the candidates of the spectra that demux made from these features")


def check_index(path: Path, searched: Metadata, index: PeptideIndex) -> None:
    if searched["index"] != index.identity:
        cause = f"these candidates were not searched against {index.path}"
        raise InputError(path, cause, "Give the index of the search")


def calibrated_measurer(run: RunStore, traced: FeatureFile, confident: pa.Table) -> Measurer:
    precursors = traced.precursors()
    model = SignalModel.of(run, precursors, PeakShape(**traced.metadata["shape"]), calibrate(confident))
    return Measurer(run, precursors, model)
