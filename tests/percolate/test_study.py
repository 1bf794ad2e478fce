"""The step for each run, and the study's step, which streams over runs."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from synthetic_candidates import PRESENT, candidate_columns, write_candidates

from unbraid.errors import InputError
from unbraid.percolate import percolate, rescore_run, study_rates
from unbraid.settings import PercolateSettings
from unbraid.statistics.fdr import LEVEL_KEYS, error_rates
from unbraid.tables.candidates import CANDIDATES
from unbraid.tables.columns import list_column, with_columns
from unbraid.tables.groups import best_rows, group_numbers
from unbraid.tables.numbering import Numbering
from unbraid.tables.parquet import open_table, read_table, table_writer, write_table
from unbraid.tables.psms import PSMS, SCORED

LINEAR = PercolateSettings(classifier="linear")


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    candidates = [
        write_candidates(folder / f"{name}.parquet", candidate_columns(n, 1500, 600)) for n, name in enumerate("ba")
    ]
    table, metadata = read_table(candidates[1], CANDIDATES)
    write_table(candidates[1], CANDIDATES, table, metadata | {"warnings": ["The masses drift."]})
    scored = [path.with_suffix(".scored") for path in candidates]
    for source, out in zip(candidates, scored, strict=True):
        rescore_run(source, out, LINEAR)
    return candidates, scored


def random_matches(seed, count):
    random = np.random.default_rng(seed)
    peptide, decoy = random.integers(0, count // 2, count), random.random(count) < 0.3
    return pa.table(
        {
            "sequence": peptide.astype(str),
            "modified_sequence": (peptide * 2 + random.integers(0, 2, count)).astype(str),
            "charge": random.integers(2, 4, count),
            "decoy": decoy,
            "fdr_class": random.choice(["plain", "shifted"], count, p=[0.8, 0.2]),
            "score": (random.normal(size=count) + 4 * (~decoy & (random.random(count) < 0.5))).round(2),
        }
    )


def rate_columns(psms, prefix="", allowance=0.0):
    """From all rows at once. An entry takes the score and the class of its best match."""
    score, decoy, fdr_class = psms["score"].to_numpy(), psms["decoy"].to_numpy(), group_numbers(psms, ["fdr_class"])
    columns = {}
    for level, keys in {"psm": None, **LEVEL_KEYS}.items():
        entry = group_numbers(psms, [*keys, "decoy"]) if keys else np.arange(len(psms))
        best = best_rows(entry, score)
        q, pep = error_rates(score[best], decoy[best], fdr_class[best], allowance)
        columns |= {f"{prefix}{level}_q": q[entry], f"{prefix}{level}_pep": pep[entry]}
    return columns


def streamed_rates(tables):
    psms = study_rates.PsmRates(map(study_rates.run_scores, tables), sum(map(len, tables)), 0.3)
    columns = psms.columns(pa.concat_tables(tables))
    for level in LEVEL_KEYS:
        best = study_rates.BestMatches(level)
        for table in tables:
            best.add(study_rates.run_best(level, table))
        best.estimate(0.3)
        columns |= best.columns(pa.concat_tables(tables))
    return pa.table(columns)


@pytest.mark.parametrize("seed", range(3))
def test_numbers_given_in_parts_are_those_of_the_whole_table(seed):
    random = np.random.default_rng(seed)
    table = pa.table({key: random.choice(["", "a", "b", "ab", "é", "aab"], 500) for key in "xy"})
    table = table.append_column("z", pa.array(random.integers(0, 9, 500)))
    numbering, cuts = Numbering("xyz"), [0, 0, *sorted(random.integers(0, 500, 20)), 500]
    parts = [numbering.of(table[first:end]) for first, end in pairwise(cuts)]
    assert np.concatenate(parts).tolist() == group_numbers(table, "xyz").tolist()
    asked = pa.concat_tables([table[:1], with_columns(table[:1], {"z": [9]})])
    assert numbering.find(asked).tolist() == [0, -1]


@pytest.mark.parametrize("seed", range(3))
def test_streamed_rates_are_those_of_all_rows_at_once(seed):
    tables = [random_matches(10 * seed + run, count) for run, count in enumerate([900, 0, 40, 1500])]
    assert streamed_rates(tables).equals(pa.table(rate_columns(pa.concat_tables(tables), "global_", 0.3)))


def test_a_sample_of_a_large_studys_psms_passes_about_as_many_and_no_more(monkeypatch):
    tables = [random_matches(run, 10_000) for run in range(10)]
    exact = streamed_rates(tables)
    monkeypatch.setattr(study_rates, "MOST_PSMS", 21_000)
    sampled = streamed_rates(tables)
    passing = [pc.sum(pc.less_equal(rates["global_psm_q"], 0.01)).as_py() for rates in (exact, sampled)]
    assert 0.98 * passing[0] < passing[1] < 1.005 * passing[0]
    assert not sampled["global_psm_q"].equals(exact["global_psm_q"])
    assert sampled["global_precursor_q"].equals(exact["global_precursor_q"])


def test_two_steps_write_the_bytes_of_one(runs, tmp_path):
    for name, inputs in zip(("one", "two"), runs, strict=True):
        percolate(inputs, tmp_path / name, LINEAR)
    one, two = ({path.name: path.read_bytes() for path in (tmp_path / name).iterdir()} for name in ("one", "two"))
    assert one == two
    summaries = read_table(tmp_path / "two" / "psms.parquet", PSMS)[1]["runs"]
    assert ["warnings" in summaries[0], summaries[1]["warnings"]] == [False, ["The masses drift."]]


def test_the_files_are_the_same_on_any_number_of_threads(runs, tmp_path):
    for threads in (1, 3):
        percolate(runs[1], tmp_path / str(threads), LINEAR, run_psms=tmp_path / str(threads), threads=threads)
    one, three = ({path.name: path.read_bytes() for path in (tmp_path / name).iterdir()} for name in "13")
    assert one == three and "2.parquet" in one


def test_a_runs_own_rates_are_those_of_its_winners_at_once(runs):
    scored = read_table(runs[1][0], SCORED)[0]
    expected = pa.table(rate_columns(scored))
    assert scored.select(expected.column_names).equals(expected)


def test_each_run_gets_a_file_of_its_own_passing_matches(runs, tmp_path):
    percolate(runs[1], tmp_path, LINEAR, run_psms=tmp_path / "runs")
    passing = pd.read_parquet(tmp_path / "psms.parquet").query("precursor_q <= 0.01")
    for number, run in enumerate("ba", 1):
        own, metadata = read_table(tmp_path / "runs" / f"{number}.parquet", PSMS)
        assert own["spectrum"].to_pylist() == passing.query("run == @run")["spectrum"].tolist() != []
        assert [summary["run"] for summary in metadata["runs"]] == [run]


def test_a_match_that_does_not_tell_its_protein_gives_the_group_no_score(tmp_path):
    columns = candidate_columns(0, 1500, 1000)
    source = write_candidates(tmp_path / "a.parquet", columns)
    table, metadata = read_table(source, CANDIDATES)
    write_table(source, CANDIDATES, with_columns(table, {"tells_protein": columns["pair"] >= 6}), metadata)
    percolate([source], tmp_path, LINEAR)
    psms = pd.read_parquet(tmp_path / "psms.parquet").query("pair < 8 and precursor_q <= 0.01")
    rates = psms.groupby("protein_group")[["protein_group_q", "global_protein_group_q"]].max()
    assert (rates.loc["P0"] == 1).all() and (rates.loc["P1"] < 0.05).all()


def test_a_long_run_is_learned_from_a_sample_and_passes_as_many_at_the_same_error_rate(tmp_path, monkeypatch):
    source = write_candidates(
        tmp_path / "a.parquet", candidate_columns(0, 9000, 3000) | {"flat": np.ones(27_000, "f4")}
    )
    whole = percolate([source], tmp_path / "whole", LINEAR)
    monkeypatch.setattr("unbraid.statistics.evidence_matrix.MOST_SAMPLED", 9000)
    monkeypatch.setattr("unbraid.statistics.evidence_matrix.ROWS_PER_PART", 4000)
    monkeypatch.setattr("unbraid.percolate.scoring.ROWS_PER_GROUP", 4000)
    assert percolate([source], tmp_path, LINEAR, threads=2)["psms"] == pytest.approx(whole["psms"], rel=0.02)
    psms, metadata = read_table(tmp_path / "psms.parquet", PSMS)
    assert metadata["runs"][0]["scoring"] == "linear" and psms["spectrum"].to_pylist() == list(range(1, 9001))
    assert (psms.to_pandas().query("psm_q <= 0.01 and not decoy")["pair"] >= PRESENT).mean() < 0.015


def test_scored_files_cannot_take_other_settings_or_give_a_pin(runs, tmp_path):
    with pytest.raises(InputError, match="scored with --classifier linear, and auto is asked for"):
        percolate(runs[1], tmp_path)
    with pytest.raises(InputError, match="--write-pin needs all candidates"):
        percolate(runs[1], tmp_path, LINEAR, write_pin=True)
    assert list(tmp_path.iterdir()) == []


def test_more_protein_text_than_32_bit_offsets_reach_passes_through(runs, tmp_path):
    table, metadata = read_table(runs[1][0], SCORED)
    # All matches lie in one protein, and every fourth also in a lesser one with a very long name.
    names, is_sharing = pa.array(["sp|P1|N1_HUMAN", f"sp|LONG|{'N' * 200_000}"]), np.arange(len(table)) % 4 == 0
    starts = np.append(0, np.cumsum(1 + is_sharing))
    source = np.zeros(starts[-1], int)
    source[starts[1:][is_sharing] - 1] = 1
    lists = {"proteins": names.take(source), "genes": pa.repeat("", len(source))}
    table = with_columns(table, {name: list_column(starts, values) for name, values in lists.items()})
    run_bytes = pc.sum(pc.binary_length(lists["proteins"])).as_py()
    paths = [tmp_path / f"{run}.parquet" for run in range(2**31 // run_bytes + 1)]
    for path in paths:
        with table_writer(path, SCORED, metadata | {"summary": metadata["summary"] | {"run": path.stem}}) as writer:
            writer.write_table(with_columns(table, {"run": pa.repeat(path.stem, len(table))}))

    assert percolate(paths, tmp_path / "out", LINEAR, threads=1)["spectra"] == len(paths) * len(table)
    with open_table(tmp_path / "out" / "psms.parquet", PSMS)[0] as file:
        last = file.read_row_group(len(paths) - 1, ["proteins", "protein_ids"])
    assert last["proteins"].equals(table["proteins"])
    assert pc.match_substring(last["protein_ids"], "LONG").to_numpy()[is_sharing].all()
