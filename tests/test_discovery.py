"""A whole study with `--preset discovery`, and the searches of lists, labels and separate FASTA files."""

import numpy as np
import pandas as pd
import pytest

from unbraid.chemistry.labile import HEXNAC
from unbraid.config import resolve_settings
from unbraid.errors import InputError
from unbraid.open_search import build_index
from unbraid.peptides.columns import form_columns, spell_out
from unbraid.peptides.index import PeptideIndex
from unbraid.pipeline import RunInput, run_study
from unbraid.refine.derived.parents import plain_picks
from unbraid.settings import IndexSettings
from unbraid.simulate import run as simulation
from unbraid.simulate.sample import Sample

ADDUCT = 173.0623
KINDS = {  # the residue, the mass, the residues cut off, and how much later as a share of the run
    "unknown": ("E", ADDUCT, 0, 0.1),
    "sodium": ("D", 21.981943, 0, 0.0),
    "ragged": ("", 0.0, 2, -0.12),
    "source": ("", 0.0, 3, 0.0),
    "labile": ("S", HEXNAC, 0, -0.08),
}


def with_forms(sample, planted):
    """Every second bright peptide gets a form of each kind."""
    lengths = (sample.letters > 0).sum(axis=1)
    usable = (sample.protein >= 0) & (lengths > 10) & (sample.charge == 2) & (abs(sample.time - 0.5) < 0.27)
    usable = np.flatnonzero(usable & (sample.ions > 300) & (sample.letters != ord("m")).all(axis=1))
    for number, (kind, (residue, mass, cut, later)) in enumerate(KINDS.items()):
        own = sample.take(usable[number % 2 :: 2])
        if residue:
            own = own.take(np.flatnonzero((own.letters == ord(residue)).any(axis=1)))
        letters = np.pad(own.letters[:, cut:], ((0, 0), (0, cut)))
        mz = own.mz + (mass - own.residue_masses()[:, :cut].sum(axis=1)) / own.charge
        site = (letters == ord(residue or "?")).argmax(axis=1)
        changed = {"letters": letters, "mz": mz, "ions": 0.5 * own.ions, "time": own.time + later, "site": site}
        own = Sample(**vars(own) | changed | {"shift": np.full(len(mz), mass * (kind != "labile"))})
        own = own.take(np.flatnonzero((mz > 405) & (mz < 990)))
        planted[kind] = {
            (row[row > 0].astype(np.uint8).tobytes().decode(), round(at, 2))
            for row, at in zip(own.letters, own.mz, strict=True)
        }
        sample = sample.join(own)
    return sample


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("discovery")
    planted = {}
    plain = simulation.make_sample
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(simulation, "make_sample", lambda *given: with_forms(plain(*given), planted))
        size = {"minutes": 0.8, "precursors_per_minute": 1200, "fwhm": 3.0}
        runs = [simulation.simulate(folder / name, "orbitrap", name=name, **size) for name in "AB"]
    design = [RunInput(run.run, sample=name, condition=name) for name, run in zip("AB", runs, strict=True)]
    run_study(design, [runs[0].fasta], folder / "out", resolve_settings("discovery", pseudo_mzml=False))
    rows = pd.read_parquet(folder / "out/precursors.parquet")
    kinds = {form: kind for kind, forms in planted.items() for form in forms}
    near = [
        next(
            (kinds[text, round(mz + step, 2)] for step in (0, -0.01, 0.01) if (text, round(mz + step, 2)) in kinds), ""
        )
        for text, mz in zip(rows["Stripped.Sequence"], rows["Precursor.Mz"], strict=True)
    ]
    return folder / "out", rows.assign(kind=near), planted


def table(out, name):
    return pd.read_csv(out / f"{name}.tsv", sep="\t")


def test_each_kind_is_found_in_a_class_of_its_own(study):
    _, rows, planted = study
    classes = {"unknown": "derived shift", "ragged": "semi-specific", "labile": "labile"}
    for kind, forms in planted.items():
        own = rows[rows["kind"] == kind]
        assert len(own) > 0.6 * 2 * len(forms) > 10, kind
        assert kind not in classes or (own["FDR.Class"] == classes[kind]).mean() > 0.8
    derived = rows[rows["FDR.Class"].isin([*classes.values(), "substitution", "glycan"])]
    assert (derived["kind"] == "").mean() < 0.04


def test_a_shift_has_one_mass_and_one_row_in_the_study(study):
    out, rows, _ = study
    assert rows.loc[rows["kind"] == "unknown", "Mass.Shift"].round(5).nunique() == 1
    shifts = table(out, "mass_shifts")
    (row,) = shifts[(shifts["Mass"] - ADDUCT).abs() < 0.02].to_dict("records")
    assert row["Mass"] == pytest.approx(ADDUCT, abs=0.002) and row["Residues"].startswith("E:")
    assert row["RT.Shift"] == pytest.approx(0.1 * 0.8, abs=0.01) and row["Similarity"] > 0.7
    profile = table(out, "matrices/shifts").query("Mass == @row['Mass']").dropna(subset="Run")
    own = rows[rows["Mass.Shift"].round(4) == row["Mass"]].groupby("Run")["Precursor.Normalised"]
    assert profile["Quantity"].tolist() == pytest.approx(own.sum().tolist(), rel=1e-3)
    assert "% of the signal" in (out / "report.html").read_text()


def test_what_forms_in_the_source_is_marked_and_is_no_site(study):
    out, rows, _ = study
    flagged = rows.groupby("kind")["In.Source"].mean()
    assert flagged[["sodium", "source"]].min() > 0.85 and flagged[["", "ragged", "unknown", "labile"]].max() < 0.05
    assert "UniMod:30" not in set(table(out, "matrices/sites")["Modification"])
    assert not table(out, "sites")["Modification"].str.contains("Cation").any()
    assert not set(pd.read_csv(out / "msstats.csv")["PeptideSequence"]) & set(
        rows.query("`In.Source` > 0")["Modified.Sequence"]
    )


def test_a_labile_group_is_quantified_and_its_site_is_sure_only_where_there_is_no_other(study):
    out, rows, _ = study
    labile = rows[(rows["kind"] == "labile") & (rows["FDR.Class"] == "labile")]
    assert labile["Modified.Sequence"].str.contains("UniMod:43").all() and (labile["Precursor.Quantity"] > 0).all()
    sites = labile["Stripped.Sequence"].str.count("[ST]")
    assert labile["PTM.Site.Confidence"].tolist() == pytest.approx((1 / sites).tolist(), abs=1e-3)
    assert not set(table(out, "library/library")["ModifiedPeptide"]) & set(labile["Modified.Sequence"])


def listed_forms(folder, fasta, settings):
    build_index(fasta, folder / "index", settings)
    index = PeptideIndex(folder / "index")
    picks = [plain_picks(*forms[1:], np.ones(len(forms.mass))) for forms in index.slices()]
    columns = [form_columns(index, own, spell_out(index, own)) for own in picks]
    names = "modified_sequence", "theoretical_mz", "fdr_class"
    return pd.concat(pd.DataFrame({name: np.array(own[name]) for name in names}) for own in columns).set_index(names[0])


@pytest.mark.parametrize("enzyme", ["none", "None", "no cleavage"])
def test_without_an_enzyme_each_entry_is_one_peptide(tmp_path, enzyme, caplog):
    (tmp_path / "list.fasta").write_text(">a\nMLKDPRVAAY\n>b\nSLYNTVATL\n>c\nSHORT\n")
    settings = resolve_settings("hla", enzyme=enzyme, variable_mods="none").index
    assert set(listed_forms(tmp_path, [tmp_path / "list.fasta"], settings).index) == {"MLKDPRVAAY", "SLYNTVATL"}
    assert "1 entries are outside" in caplog.text


def test_a_modification_lies_on_top_of_a_label_inside_its_residue(tmp_path):
    (tmp_path / "db.fasta").write_text(">a\nAAGLDEVR\n")
    forms = listed_forms(tmp_path, [tmp_path / "db.fasta"], IndexSettings(labels="silac", variable_mods="Methyl@R"))
    added = (forms["theoretical_mz"] - forms["theoretical_mz"].min()).round(4).to_dict()
    names = "", "(UniMod:267)", "(UniMod:34)", "(UniMod:267)(UniMod:34)"
    assert len(added) == len(names)
    assert [added[f"AAGLDEVR{name}"] for name in names] == pytest.approx([0, 10.0083, 14.0157, 24.0239], abs=2e-4)


def test_only_the_own_peptides_of_a_separate_fasta_are_a_class(tmp_path):
    fasta = [tmp_path / "variants.fasta", tmp_path / "usual.fasta"]
    fasta[0].write_text(">v\nAAGLDEVRSSTTLWEK\n")
    fasta[1].write_text(">u\nAAGLDEVRSSTTLPEK\n")
    forms = listed_forms(tmp_path, fasta, IndexSettings(separate_fasta="variants.fasta", missed_cleavages=0))
    assert forms.index[forms["fdr_class"] == "separate FASTA"].tolist() == ["SSTTLWEK"]
    with pytest.raises(InputError, match="none of the FASTA files"):
        build_index(fasta, tmp_path / "other", IndexSettings(separate_fasta="variant.fasta"))
