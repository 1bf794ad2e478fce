import math

import numpy as np
import pyarrow.parquet as pq
import pytest
from made_peaks import ladder, plain_masses, random_proteins, write_fasta

from unbraid.chemistry.masses import ISOTOPE_SPACING, PROTON, WATER
from unbraid.errors import InputError
from unbraid.formats.runs.mgf_writer import write_mgf
from unbraid.open_search import build_index, open_search
from unbraid.open_search.engine import Engine, Tolerances
from unbraid.open_search.queries import make_queries
from unbraid.open_search.ranking import Ranking, log_expectations, merge_into
from unbraid.peptides.index import PeptideIndex
from unbraid.settings import IndexSettings, SearchSettings
from unbraid.tables.columns import with_columns
from unbraid.tables.parquet import write_table
from unbraid.tables.scan import Scan
from unbraid.tables.spectra import SPECTRA, spectra_of_scans

DIGEST = IndexSettings(fixed_mods="none", variable_mods="none", max_length=25)
PPM = {"precursor_ppm": 20.0, "fragment_ppm": 20.0}


@pytest.fixture(scope="module")
def database(tmp_path_factory):
    """A FASTA, its index, and the peptides in it."""
    folder = tmp_path_factory.mktemp("index")
    fasta = write_fasta(folder / "a.fasta", random_proteins(np.random.default_rng(0), 300))
    build_index([fasta], folder / "index", DIGEST)
    index = PeptideIndex(folder / "index")
    text = index.proteome.letters.tobytes().decode()
    return (
        fasta,
        index.path,
        [
            text[at : at + size]
            for forms in index.slices()
            for at, size in zip(forms.position.tolist(), forms.length.tolist(), strict=True)
        ],
    )


def spectrum(random, number, sequence, charge=2, shift=0.0, site=0, isotope=0, ppm=0.0):
    masses = plain_masses(sequence)
    masses[site] += shift
    mz = np.sort(np.append(ladder(masses).ravel(), random.uniform(150, 1500, 60))) * (1 + 1e-6 * ppm)
    precursor = ((masses.sum() + WATER + isotope * ISOTOPE_SPACING) / charge + PROTON) * (1 + 1e-6 * ppm)
    heights = random.uniform(1, 100, len(mz)).astype(np.float32)
    return Scan(
        number,
        2,
        1.0 * number,
        mz.astype(np.float32),
        heights,
        window=(precursor - 6, precursor + 9),
        precursor_mz=precursor,
        precursor_charge=charge,
    )


def searched(folder, index, scans, without_precursors=False, **settings):
    table = spectra_of_scans(scans)
    if without_precursors:
        table = with_columns(
            table, {"precursor_mz": np.full(len(scans), np.nan), "charge": np.zeros(len(scans), np.int8)}
        )
    write_table(folder / "spectra.parquet", SPECTRA, table, {"run": "a", "settings": {}})
    open_search(folder / "spectra.parquet", index, folder / "found.parquet", SearchSettings(**settings))
    return pq.read_table(folder / "found.parquet").to_pandas()


def winners(found):
    return found.loc[found.groupby("spectrum").hyperscore.idxmax()]


def plain_hyperscore(scan, masses, charge):
    ions, heights = (
        np.vstack([ladder(masses, z) for z in range(1, 3 if charge > 2 else 2)]),
        100 * np.sqrt(scan.intensity / scan.intensity.max()),
    )
    matched = ((np.abs(ions[..., None] - scan.mz) <= 20e-6 * scan.mz) * heights).max(axis=2)
    counts = (matched > 0).sum(axis=0)
    return (
        sum(math.lgamma(count + 1) for count in counts) + np.log1p(matched.sum(axis=0)).sum()
        if counts.sum() >= 1
        else 0
    )


def test_spectra_that_share_a_table_get_the_candidates_that_each_gets_alone(tmp_path, database):
    _, index, peptides = database
    random, engine = np.random.default_rng(5), Engine(PeptideIndex(index), SearchSettings(min_matched_ions=2))
    crowd = sorted(peptides, key=lambda text: abs(plain_masses(text).sum() - 1400))[:40]
    table = spectra_of_scans([spectrum(random, n + 1, text, 2 + n % 2) for n, text in enumerate(crowd)])
    table = with_columns(table, {"charge": table["charge"].to_numpy() * (np.arange(40) % 5 > 0)})
    wide = Tolerances(0.0, 300.0, 0.0, 200.0)
    queries = make_queries(table, engine.settings, wide)
    together = engine.closed(queries, wide, 5)
    assert (together.score[:, 1] > 0).sum() > 10
    for row in range(40):
        for alone, own in zip(engine.closed(queries.rows(row, row + 1), wide, 5), together, strict=True):
            assert np.array_equal(alone[0], own[row])


def test_the_closed_search_scores_what_a_full_scan_scores(tmp_path, database):
    _, index, peptides = database
    random = np.random.default_rng(1)
    scans = [
        spectrum(random, n + 1, text, 2 + n % 2, isotope=n % 3 == 0)
        for n, text in enumerate(random.choice(peptides, 12))
    ]
    found = searched(
        tmp_path,
        index,
        scans,
        candidates=100,
        min_matched_ions=1,
        max_isotope_error=1,
        precursor_ppm=150.0,
        fragment_ppm=20.0,
    )
    masses = np.array([plain_masses(text).sum() + WATER for text in peptides])
    for scan in scans:
        measured = (scan.precursor_mz - PROTON) * scan.precursor_charge
        near = np.flatnonzero(
            (np.abs(measured - masses - ISOTOPE_SPACING * np.arange(2)[:, None]) < 150e-6 * measured).any(axis=0)
        )
        texts = [form for text in (peptides[at] for at in near) for form in (text, text[0] + text[-2:0:-1] + text[-1])]
        wanted = {
            text: score
            for text in texts
            if (score := plain_hyperscore(scan, plain_masses(text), scan.precursor_charge))
        }
        own = found[found.spectrum == scan.number]
        assert dict(zip(own.sequence, own.hyperscore, strict=True)) == pytest.approx(wanted, rel=1e-4)


def test_a_systematic_error_is_measured_and_taken_out(tmp_path, database):
    _, index, peptides = database
    random = np.random.default_rng(2)
    texts = random.choice(peptides, 60)
    best = winners(searched(tmp_path, index, [spectrum(random, n + 1, text, ppm=31.0) for n, text in enumerate(texts)]))
    assert best.sequence.tolist() == texts.tolist()
    assert best.precursor_error.max() < 0.1


def test_a_spectrum_without_a_precursor_is_searched_across_its_window(tmp_path, database):
    _, index, peptides = database
    random = np.random.default_rng(3)
    texts = random.choice(peptides, 40)
    best = winners(
        searched(
            tmp_path, index, [spectrum(random, n + 1, text, 2 + n % 3) for n, text in enumerate(texts)], True, **PPM
        )
    )
    assert list(zip(best.sequence, best.charge, strict=True)) == [(text, 2 + n % 3) for n, text in enumerate(texts)]


@pytest.mark.parametrize("settings", [{"search": "open"}, {"search": "offset", "offsets": "Phospho,-17.0265,Hex"}])
def test_a_shift_is_found_with_the_fragments_that_carry_it(tmp_path, database, settings):
    _, index, peptides = database
    random = np.random.default_rng(4)
    texts, shifts = random.choice(peptides, 30), np.tile([79.966331, -17.0265, 162.052824], 10)
    sites = [random.integers(len(text)) for text in texts]
    scans = [spectrum(random, n + 1, texts[n], 2, shifts[n], sites[n]) for n in range(30)]
    best = winners(searched(tmp_path, index, scans, **settings, **PPM))
    # Another cut of the same protein, with the rest in its shift, can tie.
    own = best.sequence.to_numpy() == texts
    assert own.sum() >= 27
    assert best.mass_shift[own].tolist() == pytest.approx(shifts[own], abs=1e-4)
    assert (best.shift_site[own] - 1).tolist() == np.array(sites)[own].tolist()
    for row in best[own].itertuples():
        assert row.hyperscore == pytest.approx(
            plain_hyperscore(scans[row.spectrum - 1], row.residue_masses, 2), rel=1e-4
        )
        assert (
            row.modified_sequence
            == f"{row.sequence[: row.shift_site]}[{row.mass_shift:+.4f}]{row.sequence[row.shift_site :]}"
        )


def test_slicing_the_index_changes_no_result(tmp_path, database):
    fasta, index, peptides = database
    assert build_index([fasta], tmp_path / "sliced", DIGEST, memory=2**20, threads=1)["slices"] > 3
    random = np.random.default_rng(5)
    scans = [spectrum(random, n + 1, text, shift=20.0 * (n % 2)) for n, text in enumerate(random.choice(peptides, 50))]
    whole, sliced = (searched(tmp_path, path, scans, search="open") for path in (index, tmp_path / "sliced"))
    assert len(whole) > 200
    assert whole.equals(sliced)


def test_random_spectra_match_as_many_decoys_as_targets(tmp_path, database):
    _, index, _ = database
    random = np.random.default_rng(6)
    nominal = np.arange(150, 1500) * 1.0005
    scans = [
        Scan(
            n + 1,
            2,
            0.0,
            np.sort(random.choice(nominal, 150, False)).astype(np.float32),
            np.ones(150, np.float32),
            precursor_mz=random.uniform(450, 900),
            precursor_charge=2,
        )
        for n in range(1500)
    ]
    best = winners(searched(tmp_path, index, scans, precursor_ppm=500.0, fragment_ppm=150.0))
    assert len(best) > 800
    assert best.decoy.mean() == pytest.approx(0.5, abs=0.05)


def test_expectation_values_count_chance_candidates():
    scores = -np.sort(-(5 + np.random.default_rng(0).exponential(1.5, (400, 300))))[:, :32]
    assert np.median(np.exp(log_expectations(scores.copy(), 10)[:, 9])) == pytest.approx(10, rel=0.2)


def test_mgf_is_searched_with_unknown_charges(tmp_path, database):
    _, index, peptides = database
    scan = spectrum(np.random.default_rng(7), 1, peptides[900], 3)
    scan.precursor_charge = 0
    write_mgf(tmp_path / "a.mgf", [scan], "a")
    open_search(tmp_path / "a.mgf", index, tmp_path / "found.parquet")
    best = winners(pq.read_table(tmp_path / "found.parquet").to_pandas())
    assert (best.sequence.item(), best.charge.item()) == (peptides[900], 3)


def test_raw_dia_scans_are_refused(tmp_path, database, real_data):
    with pytest.raises(InputError, match="multiplexed"):
        open_search(real_data / "dia" / "hela-staggered.mzML", database[1], tmp_path / "found.parquet")


@pytest.mark.parametrize("seed", range(5))
def test_merging_shortlists_keeps_the_best_of_both(seed):
    random = np.random.default_rng(seed)
    own, other = Ranking.empty(6, 40), Ranking.empty(4, 40)
    for ranking in (own, other):
        scores = random.random(ranking.score.shape) * (random.random(ranking.score.shape) < random.random())
        ranking.score[:] = -np.sort(-scores)
        ranking.entry[:] = 1e9 * ranking.score
        ranking.scored[:] = 3
    rows = np.array([0, 2, 3, 5])
    expected = own.score.copy()
    expected[rows] = -np.sort(-np.hstack([own.score[rows], other.score]))[:, :40]
    merge_into(own, rows, other)
    assert np.array_equal(own.score, expected)
    assert np.array_equal(own.entry, (1e9 * expected).astype(np.int64))
    assert own.scored.tolist() == [6, 3, 6, 6, 3, 6]
