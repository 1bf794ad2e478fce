"""Libraries that hold relatives, site isomers and labelled channels of what a run contains."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from synthetic_study import Sample, write_run

from unbraid.chemistry.fragments import fragment_ions
from unbraid.chemistry.labels import parse_labels
from unbraid.chemistry.masses import PROTON, WATER
from unbraid.errors import InputError
from unbraid.formats.design.samplesheet import read_rows
from unbraid.formats.libraries import peptidoforms
from unbraid.peptides.decoys import decoy_residues
from unbraid.quantify import merge_quantities, quantify
from unbraid.quantify.assays import lacks_decoy
from unbraid.settings import IndexSettings
from unbraid.tables.candidates import ION_SERIES

BASE = Sample()
COUNT = 250


def peptides(names, like):
    """Ten residues each, with the intensities and the times of the base peptides `like`."""
    start, masses = peptidoforms.residue_masses(*peptidoforms.parse(pa.array(names)))
    ions = fragment_ions(start, masses, ION_SERIES).mz.reshape(len(names), -1)
    mz = (masses.reshape(-1, 10).sum(axis=1) + WATER) / 2 + PROTON
    own = {"shares": BASE.shares[like], "mobility": BASE.mobility[like], "time": BASE.times(0)[like]}
    return SimpleNamespace(names=names, mz=mz, ions=ions, amount=BASE.amount[like], **own)


def analysed(folder, present, amount, listed, design=(), **options):
    write_run(folder / "store.parquet", "run", present, amount * present.amount, present.time, False)
    row, slot = np.nonzero(listed.shares * (np.arange(36) // 4 % 8 > 0))
    library = {"ModifiedPeptide": np.array(listed.names)[row], "PrecursorCharge": 2, "PrecursorMz": listed.mz[row]}
    library |= {
        "RT": listed.time[row],
        "ProductMz": listed.ions[row, slot],
        "LibraryIntensity": listed.shares[row, slot],
    }
    pd.DataFrame(library | {"ProteinId": [f"P{at % COUNT // 2}" for at in row]}).to_csv(
        folder / "library.tsv", sep="\t", index=False
    )
    quantify(folder / "store.parquet", folder / "library.tsv", folder / "run.parquet", threads=1, **options)
    merge_quantities([folder / "run.parquet"], folder / "library.tsv", folder / "out", design=design)
    return pd.read_csv(folder / "out/precursors.tsv", sep="\t")


def test_a_decoy_keeps_both_ends_or_only_the_last():
    assert decoy_residues(np.array([0, 5, 9]), np.array([False, False])).tolist() == [0, 3, 2, 1, 4, 5, 7, 6, 8]
    assert decoy_residues(np.array([0, 5, 9]), np.array([True, False])).tolist() == [3, 2, 1, 0, 4, 5, 7, 6, 8]


def test_short_peptides_have_decoys_unless_they_read_alike_backwards():
    sequence, mods = peptidoforms.parse(pa.array(["LQASFDK", "NMADAMNR"]))
    ions = fragment_ions(*peptidoforms.residue_masses(sequence, mods), [("y", 1)])
    columns = {"mz": ions.mz, "intensity": 1.0 * (ions.number > 2), "y": ions.number > 0, "number": ions.number}
    columns |= {"charge": ions.number // ions.number, "loss": np.full(len(ions.mz), "")}
    entries = {f"fragment_{name}": [own[:6], own[6:]] for name, own in columns.items()}
    entries = pa.table(entries | mods.columns(2) | {"sequence": sequence, "mz": [400.0] * 2, "charge": [2] * 2})
    assert lacks_decoy(entries, np.arange(2)).tolist() == [False, True]


def test_a_match_takes_no_ions_of_a_relative_or_a_site_isomer(tmp_path):
    def phospho(text, site):
        return text[:3] + "S" + "(UniMod:21)" * (site == 4) + "AG" + "S" + "(UniMod:21)" * (site == 7) + text[7:]

    plain = BASE.sequence[:COUNT]
    names = [phospho(text, 4) for text in plain[:40]] + plain[40:]
    present = peptides(names, np.arange(COUNT))
    # No ion between the two serines is seen of the first ten.
    present.shares[:10, 4 * 3 : 4 * 6] = 0
    relatives = [text[:4][::-1] + text[4:] for text in plain[40:80]]
    listed = names[:20] + [phospho(text, 7) for text in plain[20:40]] + names[40:] + relatives
    listed = peptides(listed, np.r_[:COUNT, 40:80])
    listed.shares[:10] = present.shares[:10]
    rows = analysed(tmp_path, present, 1, listed).set_index("Modified.Sequence")
    assert rows.index.isin(names[80:]).sum() > 0.95 * (COUNT - 80)
    assert not rows.index.isin(listed.names[20:40]).any()
    assert not rows.index.isin(set(relatives) - set(names)).any() and rows.index.isin(names[40:80]).sum() >= 38
    confidence = rows["PTM.Site.Confidence"]
    assert confidence.reindex(names[:10]).max() < 0.75 < confidence.reindex(names[10:20]).median()


def mtraq(channel):
    label = {"L": "(UniMod:888)", "M": "(UniMod:889)", "H": "(UniMod:1302)"}[channel]
    # Every other peptide ends in arginine, so that all its channels have the same y ions.
    return [
        label + "GG" + text[2:-1].replace("F", "G").replace("Y", "A") + ("R" if at % 2 else "K" + label)
        for at, text in enumerate(BASE.sequence[:COUNT])
    ]


def test_channels_come_from_a_light_library_and_an_absent_one_stays_empty(tmp_path):
    present = peptides(mtraq("L") + mtraq("H"), np.tile(np.arange(COUNT), 2))
    (tmp_path / "sheet.csv").write_text("sample,file,condition,channel\nx,run.mzML,A,L\ny,run.mzML,B,heavy\n")
    design = [row.run for row in read_rows(tmp_path / "sheet.csv")]
    rows = analysed(
        tmp_path, present, np.repeat([4, 1], COUNT), peptides(mtraq("L"), np.arange(COUNT)), design, labels="mtraq"
    )
    areas = rows.pivot(index="Stripped.Sequence", columns="Channel", values="Precursor.Quantity").reindex(
        columns=list("LMH")
    )
    ratio = areas["H"] / areas["L"]
    assert areas["M"].count() <= 5 and ratio.count() > 0.85 * (present.mz[COUNT:] < 800).sum()
    assert ratio.groupby(ratio.index.str[-1]).median().tolist() == pytest.approx([0.25, 0.25], abs=0.03)
    assert (rows["Channel.Q.Value"] <= 0.01).all()
    out = tmp_path / "out"
    assert list(pd.read_csv(out / "matrices/proteins.tsv", sep="\t"))[-3:] == ["run.L", "run.M", "run.H"]
    assert list(pd.read_csv(out / "matrices/proteins_by_sample.tsv", sep="\t")) == ["Protein.Group", "x", "y"]
    assert pd.read_csv(out / "matrices/sites.tsv", sep="\t").empty
    long = pd.read_csv(out / "msstats.csv").query("Run != 'run.M'")
    assert set(long[["Run", "Condition"]].itertuples(index=False)) == {("run.L", "A"), ("run.H", "B")}


def test_heavy_entries_tell_their_labels_and_shared_b_ions_do_not_count(tmp_path):
    light = BASE.sequence[:COUNT]
    both = peptides(light + [text + "(UniMod:259)" for text in light], np.tile(np.arange(COUNT), 2))
    amount = np.repeat([1.0, 4.0], COUNT)
    amount[:30] = 0
    rows = analysed(tmp_path, both, amount, both)
    areas = rows.pivot(index="Stripped.Sequence", columns="Channel", values="Precursor.Quantity").reindex(light)
    assert areas["L"][:30].count() <= 0.01 * areas["L"].count() and areas["H"].count() > 0.95 * COUNT
    assert (areas["L"] / areas["H"]).median() == pytest.approx(0.25, abs=0.03)


def test_a_users_own_labels_and_what_is_refused():
    labels = parse_labels("h = +6.0201@KR, l=none")
    assert list(labels) == ["L", "H"] and labels["L"] == () and labels["H"][0].residues == "KR"
    for options, cause in (
        ({"labels": "tmt"}, "neither a known label"),
        ({"labels": "L=none; H=none"}, "same masses"),
        ({"labels": "dimethyl", "fixed_mods": "Dimethyl@K"}, "--fixed-mods is on K"),
    ):
        with pytest.raises(InputError, match=cause):
            IndexSettings(**options)
