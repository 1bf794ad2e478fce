"""What a form says whatever its spectrum."""

import numpy as np
import pyarrow as pa
import pytest
from made_peaks import write_fasta

from unbraid.open_search import build_index
from unbraid.peptides.columns import form_columns, spell_out
from unbraid.peptides.forms import Picks
from unbraid.peptides.index import PeptideIndex
from unbraid.percolate.spelling import respelt
from unbraid.refine.simpler_forms import with_simpler_forms
from unbraid.settings import IndexSettings

HISTONE = {
    "enzyme": "arg-c",
    "fixed_mods": "Propionyl@K",
    "variable_mods": "Acetyl@K,+70.041865@K,Dimethyl@K,Trimethyl@K",
}


def forms_of(folder, proteins, decoy=0, **settings):
    folder.mkdir(exist_ok=True)
    build_index([write_fasta(folder / "a.fasta", proteins)], folder / "index", IndexSettings(**settings))
    index = PeptideIndex(folder / "index")
    forms = [np.concatenate(column).astype(np.int64) for column in list(zip(*index.slices(), strict=True))[1:]]
    zeros = np.zeros(len(forms[0]), np.int64)
    picks = Picks(*forms, zeros + decoy, zeros + 2, 0.0 * zeros, zeros)
    return index, pa.table(form_columns(index, picks, spell_out(index, picks)) | {"contest": zeros, "time": zeros})


def by_form(table, name):
    return dict(zip(table["modified_sequence"].to_pylist(), table[name].to_pylist(), strict=True))


def test_a_decoy_has_its_targets_missed_cleavages_and_a_blocked_site_is_none(tmp_path):
    settings = {"variable_mods": "Acetyl@K", "missed_cleavages": 1}
    targets, decoys = (forms_of(tmp_path / str(at), ["GAKPDEFGRWDKSTEFGR"], at, **settings)[1] for at in (0, 1))
    assert targets["missed_cleavages"] == decoys["missed_cleavages"]
    missed = by_form(targets, "missed_cleavages")
    assert [missed[name] for name in ("GAKPDEFGR", "WDKSTEFGR", "WDK(UniMod:1)STEFGR")] == [0, 1, 0]


def test_a_peptide_can_be_spelt_as_each_of_its_proteins_has_it(tmp_path):
    table = forms_of(tmp_path, ["GRAIMDLEIGK", "WRALMDIEIGK"])[1]
    table = table.filter(np.array(table["modified_sequence"]) == "AIM(UniMod:35)DLEIGK")
    bits = np.array(table["respellings"][0].as_py())
    spelt = respelt(table.take([0, 0]), bits)
    assert spelt["sequence"].to_pylist() == ["AIMDLEIGK", "ALMDIEIGK"]
    assert spelt["modified_sequence"].to_pylist() == ["AIM(UniMod:35)DLEIGK", "ALM(UniMod:35)DIEIGK"]


@pytest.mark.parametrize(
    ("first", "second", "simpler"),
    [
        ("(UniMod:1)", "[+70.0419]", [("(UniMod:58)", "(UniMod:58)")]),
        ("(UniMod:1)", "(UniMod:37)", [("(UniMod:36)", "(UniMod:58)"), ("(UniMod:58)", "(UniMod:36)")]),
        ("(UniMod:1)", "(UniMod:1)", []),
    ],
)
def test_two_modifications_that_weigh_as_fewer_bring_that_form(tmp_path, first, second, simpler):
    index, table = forms_of(tmp_path, ["GAKDEKFGR"], **HISTONE)
    table = table.filter(np.array(table["modified_sequence"]) == f"GAK{first}DEK{second}FGR")
    found = with_simpler_forms(table, index)
    assert sorted(found["modified_sequence"].to_pylist()[1:]) == ["GAK{}DEK{}FGR".format(*own) for own in simpler]
    assert np.ptp(found["theoretical_mz"].to_numpy()) < 1e-4
