"""What other programs take of a study, and the loader."""

import sys

import h5py
import numpy as np
import pandas as pd
import pytest
from synthetic_study import make_study

from unbraid.errors import InputError
from unbraid.results import load
from unbraid.settings import QuantifySettings

RUNS = ["001", "B.1"]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    made = make_study(tmp_path_factory.mktemp("study"), RUNS, only=dict.fromkeys(RUNS, slice(150)))
    made.quantified(settings=QuantifySettings(fragment_quantities=True))
    return made


@pytest.fixture(scope="module")
def results(study):
    return load(str(study.folder))


def test_skyline_gets_each_peak_under_the_name_that_the_blib_has(study, results):
    bounds, rows = results.table("skyline_boundaries"), results.precursors()
    assert bounds["FileName"].tolist() == (rows["Run"] + ".mzML").tolist()
    assert ((bounds["MinStartTime"] < rows["RT"]) & (rows["RT"] < bounds["MaxEndTime"])).all()
    assert study.sample.modified[6].replace("(UniMod:21)", "[+79.9663]") in set(bounds["PeptideModifiedSequence"])


def test_msstats_ptm_gets_the_localised_sites_alone(study):
    sites, whole = (pd.read_csv(study.folder / f"{name}.csv") for name in ("msstats_ptm", "msstats"))
    sequence = study.sample.sequence[6]
    assert set(sites["ProteinName"]) == {f"P2_{sequence}.{sequence[2]}3"} and list(sites) == list(whole)
    assert set(sites["Intensity"]) <= set(whole.loc[whole["PeptideSequence"] == study.sample.modified[6], "Intensity"])


def test_fragments_have_the_areas_of_their_own_ions(study, results):
    rows = results.fragments("B.1")
    peptide = rows["Precursor.Id"].str[:-1].map({name: at for at, name in enumerate(study.sample.modified)}).to_numpy()
    ion = np.abs(study.sample.ions[peptide] - rows[["Product.Mz"]].to_numpy()).argmin(axis=1)
    true = study.sample.shares[peptide, ion] * (study.sample.amount * study.sample.in_b)[peptide]
    assert set(rows["Run"]) == {"B.1"} and len(rows) > 1000
    assert np.corrcoef(true, rows["Fragment.Quantity"])[0, 1] > 0.98
    precursors = results.precursors("B.1").set_index("Precursor.Id").loc[rows["Precursor.Id"]]
    factor = (precursors["Precursor.Normalised"] / precursors["Precursor.Quantity"]).to_numpy()
    assert rows["Fragment.Normalised"].to_numpy() == pytest.approx(factor * rows["Fragment.Quantity"], rel=1e-4)


def test_the_h5ad_is_the_protein_matrix(study, results):
    matrix = results.matrix()
    with h5py.File(study.folder / "matrices/proteins.h5ad") as file:
        np.testing.assert_allclose(file["X"][:], matrix.to_numpy().T, rtol=1e-6)
        assert list(file["obs/_index"].asstr()) == list(matrix) == RUNS
        assert list(file["var/_index"].asstr()) == list(matrix.index.get_level_values("Protein.Group"))


def test_anndata_reads_it(results):
    pytest.importorskip("anndata")
    data = results.to_anndata()
    assert data.obs["condition"].tolist() == ["0", "B"] and data.shape == results.matrix().T.shape
    assert data.var.loc["=1+1", "N.Sequences"] == 3


def test_the_loader_gives_text_back_as_it_was(results):
    proteins = results.table("proteins")
    assert set(proteins["Run"]) == set(RUNS) and "=1+1" in set(proteins["Protein.Group"])
    assert list(results.matrix("proteins_by_sample")) == ["s001", "sB.1"]
    assert list(results.precursors(columns=["RT", "Run"])) == ["RT", "Run"]
    assert results.table("cleavages").empty and "Share" in results.matrix("shifts")


def test_the_loader_names_what_is_missing(results, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "anndata", None)
    for call, cause in (
        (lambda: load(tmp_path), "no precursors.parquet"),
        (lambda: results.matrix("protein"), "Choose from .*proteins"),
        (lambda: results.precursors("C"), "no run 'C'"),
        (results.to_anndata, "pip install anndata"),
    ):
        with pytest.raises(InputError, match=cause):
            call()
