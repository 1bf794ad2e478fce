import numpy as np
import pyarrow as pa
import pytest
from made_peaks import plain_masses, random_proteins, write_fasta

from unbraid.chemistry.masses import PROTON, WATER
from unbraid.evidence.charge_states import other_charge
from unbraid.evidence.place import least_odds, plausible
from unbraid.models.charges import CHARGES
from unbraid.models.mass_error import fit_calibration
from unbraid.models.mobility import MobilityScale
from unbraid.models.predictors import Predictors, shipped_models
from unbraid.models.retention import Gradient
from unbraid.models.slots import B2, B, Y
from unbraid.open_search import build_index
from unbraid.peptides.columns import form_columns, spell_out
from unbraid.peptides.forms import Picks
from unbraid.peptides.index import PeptideIndex
from unbraid.raw.shape import PeakShape
from unbraid.refine.second_pass.hits import (
    HIT,
    NEIGHBOUR_SUPPORT,
    ODDS_PER_ROOT_SUPPORT,
    Expected,
    Grid,
    best_cell,
    bin_features,
)
from unbraid.refine.second_pass.precursors import precursors_between, with_network_retention
from unbraid.refine.second_pass.priors import LONGER_CLASSES, fit_priors
from unbraid.refine.second_pass.rough_models import RoughModels, fit_rough_models
from unbraid.refine.second_pass.scan import BinnedLane, eluting_by_column, scan_precursors
from unbraid.refine.second_pass.screen import LEAST_SUPPORT, Screen, rough_scores
from unbraid.refine.second_pass.sought_forms import database_forms
from unbraid.settings import IndexSettings
from unbraid.statistics.folds import FOLDS

MOTIF = np.zeros((FOLDS, 6, 64))
SHIPPED = shipped_models()
GRADIENT = Gradient(np.tile([0.0, 100.0], (FOLDS, 1)), np.tile([-2.0, 2.0], (FOLDS, 1)), 1.0, True)
NO_MOBILITY = MobilityScale(
    np.zeros((FOLDS, CHARGES, 2)), np.arange(2.0), np.zeros((FOLDS, 2)), np.full(CHARGES, np.inf)
)
PREDICTORS = Predictors(SHIPPED, GRADIENT, NO_MOBILITY, MOTIF)
# Every peptide is expected at 50 s, give or take 25, and with two charges.
EVEN = PREDICTORS._replace(
    models=SHIPPED._replace(
        retention=SHIPPED.retention._replace(weights=0 * SHIPPED.retention.weights),
        charge_share=0 * SHIPPED.charge_share + np.eye(CHARGES)[2],
    )
)


def index_of(folder, proteins, foreign=(), **settings):
    folder.mkdir(exist_ok=True)
    traps = [write_fasta(folder / "b.fasta", foreign)] if foreign else []
    settings = IndexSettings(variable_mods="none", fixed_mods="none", clip_methionine=False, **settings)
    build_index([write_fasta(folder / "a.fasta", proteins)], folder / "index", settings, entrapment_fasta=traps)
    return PeptideIndex(folder / "index")


def candidates_of(index, forms):
    same = np.zeros(len(forms.mass), np.int64)
    picks = Picks(*(column.astype(np.int64) for column in forms[1:]), same, same + 2, np.zeros(len(same)), same)
    return pa.table(form_columns(index, picks, spell_out(index, picks)))


def lane_of(mz, time):
    grid = Grid.over(np.array([0.0, 100.0]), np.zeros(2), PeakShape(2.0, 0.0, 3.0, 3.0))
    ones = np.ones(len(mz), np.float32)
    columns = {"mz": mz, "time": time, "mobility": 0 * ones, "charge": ones.astype(np.int8), "signal_to_noise": ones}
    supports = bin_features(pa.table(columns), grid, fit_calibration(*np.empty((4, 0))), 5.0)
    return BinnedLane(grid, eluting_by_column(GRADIENT, grid), supports, supports)


def looks_at(index, rough, lane):
    """By peptide, and then for it and for its decoy: the scan's score and time, and the two screens' scores."""
    sought, screen = database_forms(index, MOTIF), Screen.of(lane)
    listed = precursors_between(index, sought, (100, 2000, 0), [2], PREDICTORS, rough.retention)
    timed = with_network_retention(index, sought, listed, PREDICTORS)
    found, looks = scan_precursors(index, sought, timed, PREDICTORS, lane), np.zeros((len(sought.fold), 2, 4))
    looks[timed.form, timed.decoy, 0], looks[timed.form, timed.decoy, 1] = found["score"], found["time"]
    for column, own, spread in ((2, listed, rough.retention_spread), (3, timed, 0.0)):
        looks[own.form, own.decoy, column] = rough_scores(index, sought, own, rough, (1.0, spread), screen)
    return dict(zip(candidates_of(index, sought.forms)["sequence"].to_pylist(), looks, strict=True))


def rough_models_of(index):
    return fit_rough_models(index, database_forms(index, MOTIF), SHIPPED, [2], (100, 2000))


def test_a_sequence_scores_the_same_as_a_target_and_as_a_decoy_and_is_found_by_every_look(tmp_path):
    random = np.random.default_rng(0)
    targets = ["".join(random.choice(list("ADEFGHLNQSTVWY"), 11)) + "K" for _ in range(200)]
    decoys = [text[0] + text[-2:0:-1] + text[-1] for text in targets]
    prefix = np.cumsum(plain_masses(targets[0]))
    ions = np.r_[prefix[:-1], prefix[-1] + WATER - prefix[:-1]] + PROTON
    lane = lane_of(np.r_[ions, random.uniform(200, 1400, 60_000)], np.r_[0 * ions + 40, random.uniform(0, 100, 60_000)])
    indexes = [index_of(tmp_path / f"{n}", texts) for n, texts in enumerate((targets, decoys))]
    # A sequence and its reverse may lie in different folds.
    rough = RoughModels._make(own[[0] * FOLDS] if np.ndim(own) else own for own in rough_models_of(indexes[0]))
    one, other = (looks_at(index, rough, lane) for index in indexes)
    assert sum(found[0, 0] > 0 for found in one.values()) > 100
    for target, decoy in zip(targets, decoys, strict=True):
        assert one[target] == pytest.approx(other[decoy][::-1], rel=1e-5, abs=1e-5)
    assert [max(one, key=lambda text: one[text][0, look]) for look in (0, 2, 3)] == [targets[0]] * 3
    assert one[targets[0]][0, 1] == pytest.approx(40, abs=0.5)


def test_the_screen_scores_as_a_plain_sum_over_ions_and_features_does(tmp_path):
    random = np.random.default_rng(1)
    index = index_of(tmp_path, ["".join(random.choice(list("ADEFGHLNQSTVWY"), 9)) + "R" for _ in range(20)])
    sought, rough = database_forms(index, MOTIF), rough_models_of(index)
    listed = precursors_between(index, sought, (100, 2000, 0), [2], PREDICTORS, rough.retention)
    texts, columns = candidates_of(index, sought.forms)["sequence"].to_pylist(), np.arange(63)
    for row in np.flatnonzero(listed.decoy == 0):
        text, fold = texts[listed.form[row]], sought.fold[listed.form[row]]
        prefix, letters = np.cumsum(plain_masses(text)), np.frombuffer(text.encode(), np.uint8) - ord("A")
        ions = np.column_stack([prefix[:-1], prefix[-1] + WATER - prefix[:-1]]).ravel() + PROTON
        supports = (rough.by_place[fold, 2, 10, :9] * rough.by_pair[fold, letters[:-1], letters[1:]])[:, :2].ravel()
        lane = lane_of(ions, random.uniform(45, 55, len(ions)))
        supports, features = np.minimum(supports, 1) * (supports >= LEAST_SUPPORT), lane.fragments
        apart = np.abs(columns[:, None] - features.column)
        weights = features.weights * supports[np.abs(features.mz[:, None] - ions).argmin(axis=1)]
        odds = ODDS_PER_ROOT_SUPPORT * np.sqrt(((apart <= 1) * NEIGHBOUR_SUPPORT**apart) @ weights)
        odds += listed.prior[row] - 0.5 * (lane.eluting[fold] - listed.retention[row]) ** 2
        score = rough_scores(index, sought, listed.take(slice(row, row + 1)), rough, (1.0, 0.0), Screen.of(lane))
        # A bin's middle lies up to 0.8 kernel widths from a feature, which then weighs a sixth less.
        assert odds.max() - 0.7 < score[0] < odds.max() + 0.3


def test_the_rough_models_follow_the_networks_on_other_peptides(tmp_path):
    one, other = (index_of(tmp_path / f"{n}", random_proteins(np.random.default_rng(n), 60)) for n in range(2))
    sought, rough = database_forms(other, MOTIF), rough_models_of(one)
    free = PREDICTORS._replace(gradient=GRADIENT._replace(has_ends=False))
    listed = precursors_between(other, sought, (400, 1000, 0), [2], free, rough.retention)
    timed = with_network_retention(other, sought, listed, free)
    errors = listed.retention - timed.retention[np.lexsort((timed.decoy, timed.form))]
    assert errors.std() < min(1.5 * rough.retention_spread, 0.4 * timed.retention.std())
    by_series = rough.by_place[:, 2, 12, 2:8].mean(axis=(0, 1))
    assert by_series[Y] > 1.5 * by_series[B] > LEAST_SUPPORT > by_series[B2]
    before_proline, before_alanine = (rough.by_pair[:, :, ord(letter) - ord("A"), Y].mean() for letter in "PA")
    assert before_proline > before_alanine


@pytest.mark.parametrize("rows", [1, 6])
def test_supports_are_counted_as_a_plain_loop_counts_them(rows):
    random, expected = np.random.default_rng(rows), Expected(4.0, 3.0, 2.0, 1.5)
    cells, eluting = np.zeros(14 * (rows + 2), np.float32), np.arange(12.0)
    for _ in range(20):
        column, row, support = random.integers(12, size=15), random.integers(rows, size=15), random.random(15)
        hits = np.array(list(zip(column, row, support, column + 0.5, row + 0.5, strict=True)), HIT)
        apart = np.abs([column[:, None] - column, row[:, None] - row])
        totals = ((apart <= 1) * NEIGHBOUR_SUPPORT**apart).prod(axis=0) @ support
        misfit = ((column - 4.0) / 3.0) ** 2 + ((row + 0.5 - 2.0) / 1.5) ** 2 * (rows > 1)
        odds = ODDS_PER_ROOT_SUPPORT * np.sqrt(totals) - misfit / 2
        near = (apart[:, odds.argmax()] <= 1).all(axis=0)
        centre = np.average(np.column_stack([column, row])[near] + 0.5, axis=0, weights=support[near])
        assert best_cell(hits, 15, cells, rows, eluting, expected) == pytest.approx((odds.max(), *centre), 1e-5)
        assert not cells.any()


def test_priors_favour_found_proteins_and_usual_kinds_of_form(tmp_path):
    index = index_of(tmp_path, random_proteins(np.random.default_rng(0), 200))
    sought = database_forms(index, MOTIF)
    forms = sought.forms
    table, host = candidates_of(index, forms), index.parent_proteins(forms.position)
    missed, found = table["missed_cleavages"].to_numpy() > 0, host < 40
    confident = table.filter(found & ~missed & (np.arange(len(host)) % 3 > 0))
    priors = (fit_priors(index, confident, flag).applied_to(index, sought) for flag in (True, False))
    odds, without = (own.kind_odds + own.protein_odds for own in priors)
    assert np.median(odds[found & ~missed]) > 1 > -1 > np.median(odds[~found & missed])
    short = forms.length < LONGER_CLASSES[0]
    assert len(set(without[missed & short])) == len(set(without[~missed & short])) == 1
    assert without[missed & short][0] < without[~missed & short][0] - 1
    assert without[missed & (forms.length >= LONGER_CLASSES[-1])].max() < without[missed & short][0] - 0.5


def test_entrapment_peptides_share_the_favour_of_target_proteins(tmp_path):
    random = np.random.default_rng(0)
    proteins = random_proteins(random, 50)
    twins = index_of(tmp_path / "twins", proteins, entrapment=True)
    position = np.arange(1, 1 + twins.parent_lengths.sum())
    assert twins.parent_proteins(position + len(position)).tolist() == twins.parent_proteins(position).tolist()
    foreign = index_of(tmp_path / "foreign", proteins, random_proteins(random, 20))
    hosts = foreign.parent_proteins(np.arange(position[-1] + 1, len(foreign.proteome.letters)))
    assert np.bincount(hosts) / len(hosts) == pytest.approx(foreign.parent_lengths / len(position), abs=1 / len(hosts))


def test_screening_keeps_the_likeliest_candidates_and_all_shifted_ones(tmp_path):
    index = index_of(tmp_path, random_proteins(np.random.default_rng(0), 20))
    table = candidates_of(index, next(index.slices())).slice(0, 4).drop_columns("mass_shift")
    more = {"time": [50.0, 0, 50, 0], "minus_log_expect": [1.0, 1, -9, -9], "mass_shift": [0, 0, 0, 8.0]}
    table = pa.table(dict(zip(table.column_names, table.columns, strict=True)) | more | {"mobility": np.zeros(4)})
    assert plausible(EVEN, table, least_odds(EVEN, table, 1 / 4)) == table.take([0, 3])
    assert plausible(EVEN, table, least_odds(EVEN, table, 2)) == table
    assert len(plausible(EVEN, table.slice(0, 0), 0.0)) == 0


def test_a_clear_charge_state_speaks_for_the_others_at_its_apex():
    charge, mass = np.array([2, 3, 3, 2, 3, 3]), np.array([1500, 1500, 1500, 1500, 1516, 1500])
    candidates = pa.table(
        {
            "pair": [7, 7, 7, 7, 7, 8],
            "charge": charge,
            "time": [60.0, 60, 90, 60, 60, 60],
            "theoretical_mz": mass / charge + PROTON,
        }
    )
    assert other_charge(candidates, np.arange(6) == 0, 3.0) == pytest.approx([0, 1, 0, 0, 0, 0], abs=0.01)
