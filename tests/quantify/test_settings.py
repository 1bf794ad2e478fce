"""Settings that quantify shares with a search."""

import pandas as pd
import pytest
from commands import unbraid

from unbraid.chemistry.masses import PROTON

CHANGES = {
    "--max-shared-evidence": 0.05,
    "--homology-allowance": 8,
    "--folds": 2,
    "--iterations": 1,
}


def analysed(simulated, baseline, out, *flags):
    run = simulated / "tiny-orbitrap.mzML"
    if not (library := out / "library.tsv").exists():  # a third of its entries have another charge, so decoys win
        ions = pd.read_csv(baseline / "library/library.tsv", sep="\t")
        more = pd.factorize(ions["TransitionGroupId"])[0] % 3 == 0
        charge = ions["PrecursorCharge"] + more
        mz = (ions["PrecursorMz"] * ions["PrecursorCharge"] + PROTON * more) / charge
        ions.assign(PrecursorCharge=charge, PrecursorMz=mz).to_csv(library, sep="\t")
    assert unbraid("run", run, "--library", library, "--fdr", 0.1, "--out", out / "out", *flags) == 0
    return pd.read_parquet(out / "out/work/runs/tiny-orbitrap/quantities.parquet")[["score", "q"]]


@pytest.mark.parametrize("flag", CHANGES)
def test_each_acts_with_a_library_and_repeats_quantify(simulated, baseline, tmp_path, flag):
    usual = analysed(simulated, baseline, tmp_path)
    assert not analysed(simulated, baseline, tmp_path, flag, CHANGES[flag]).equals(usual)


def test_the_classifier_is_the_one_that_is_asked_for(simulated, baseline, tmp_path, monkeypatch):
    tried = []
    monkeypatch.setattr("unbraid.statistics.rescore._train_network", lambda *_: tried.append(True))
    analysed(simulated, baseline, tmp_path, "--classifier", "linear")
    assert not tried
    analysed(simulated, baseline, tmp_path)
    assert tried


def test_a_search_setting_that_cannot_act_is_named(simulated, baseline, tmp_path, capsys):
    analysed(simulated, baseline, tmp_path, "--second-pass", "off", "--folds", 3)
    assert "--second-pass has no effect with --library" in capsys.readouterr().err


def test_a_model_of_another_run_is_refused(baseline, tmp_path, capsys):
    store, model = (
        baseline / "work/runs" / name for name in ("tiny-orbitrap/store.parquet", "tiny-diapasef/model.parquet")
    )
    library = baseline / "library/entries.parquet"
    assert unbraid("quantify", store, "--library", library, "--run-model", model, "--out", tmp_path / "q") == 2
    assert "was not learned from" in capsys.readouterr().err
