import numpy as np
import pyarrow as pa
import pytest
from made_peaks import plain_masses, random_proteins, write_fasta

from unbraid.chemistry.masses import PROTON, WATER
from unbraid.evidence.charge_states import other_charge
from unbraid.evidence.place import plausible
from unbraid.models.charges import CHARGES
from unbraid.models.mass_error import FOLDS, fit_calibration
from unbraid.models.mobility import MobilityScale
from unbraid.models.predictors import Predictors, shipped_models
from unbraid.models.retention import Gradient
from unbraid.open_search import build_index
from unbraid.peptides.columns import form_columns, spell_out
from unbraid.peptides.forms import Picks
from unbraid.peptides.index import PeptideIndex
from unbraid.raw.shape import PeakShape
from unbraid.refine.second_pass.priors import fit_priors
from unbraid.refine.second_pass.scan import Lane, eluting_by_column, scan_forms
from unbraid.refine.second_pass.sought_forms import database_forms
from unbraid.refine.second_pass.votes import (
    BALLOT,
    NEIGHBOUR_VOTE,
    ODDS_PER_ROOT_VOTE,
    Expected,
    Grid,
    count_votes,
    make_votes,
)
from unbraid.settings import IndexSettings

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


def scan(index, mz, time):
    """The score and time of each peptide and of its decoy, by the peptide's sequence."""
    grid = Grid.over(np.array([0.0, 100.0]), np.zeros(2), PeakShape(2.0, 0.0, 3.0, 3.0))
    ones = np.ones(len(mz), np.float32)
    columns = {"mz": mz, "time": time, "mobility": 0 * ones, "charge": ones.astype(np.int8), "signal_to_noise": ones}
    votes = make_votes(pa.table(columns), grid, fit_calibration(*np.empty((4, 0))), 5.0)
    sought, lane = database_forms(index, MOTIF), Lane(grid, eluting_by_column(GRADIENT, grid), votes, votes)
    found = scan_forms(index.proteome.letters, index.chemistry, sought, 2, PREDICTORS, lane)
    return dict(
        zip(
            candidates_of(index, sought.forms)["sequence"].to_pylist(),
            np.stack([found["score"], found["time"]], axis=2),
            strict=True,
        )
    )


def test_a_sequence_scores_the_same_as_a_target_and_as_a_decoy(tmp_path):
    random = np.random.default_rng(0)
    targets = ["".join(random.choice(list("ADEFGHLNQSTVWY"), 11)) + "K" for _ in range(200)]
    decoys = [text[0] + text[-2:0:-1] + text[-1] for text in targets]
    prefix = np.cumsum(plain_masses(targets[0]))
    ions = np.r_[prefix[:-1], prefix[-1] + WATER - prefix[:-1]] + PROTON
    features = np.r_[ions, random.uniform(200, 1400, 60_000)], np.r_[0 * ions + 40, random.uniform(0, 100, 60_000)]
    one, other = (scan(index_of(tmp_path / f"{n}", texts), *features) for n, texts in enumerate((targets, decoys)))
    assert sum(found[0, 0] > 0 for found in one.values()) > 100
    for target, decoy in zip(targets, decoys, strict=True):
        assert one[target] == pytest.approx(other[decoy][::-1], rel=1e-5)
    assert max(one, key=lambda text: one[text][0, 0]) == targets[0]
    assert one[targets[0]][0, 1] == pytest.approx(40, abs=0.5)


@pytest.mark.parametrize("rows", [1, 6])
def test_votes_are_counted_as_a_plain_loop_counts_them(rows):
    random, expected = np.random.default_rng(rows), Expected(4.0, 3.0, 2.0, 1.5)
    cells, eluting = np.zeros(14 * (rows + 2), np.float32), np.arange(12.0)
    for _ in range(20):
        column, row, vote = random.integers(12, size=15), random.integers(rows, size=15), random.random(15)
        ballots = np.array(list(zip(column, row, vote, column + 0.5, row + 0.5, strict=True)), BALLOT)
        apart = np.abs([column[:, None] - column, row[:, None] - row])
        totals = ((apart <= 1) * NEIGHBOUR_VOTE**apart).prod(axis=0) @ vote
        misfit = ((column - 4.0) / 3.0) ** 2 + ((row + 0.5 - 2.0) / 1.5) ** 2 * (rows > 1)
        odds = ODDS_PER_ROOT_VOTE * np.sqrt(totals) - misfit / 2
        near = (apart[:, odds.argmax()] <= 1).all(axis=0)
        centre = np.average(np.column_stack([column, row])[near] + 0.5, axis=0, weights=vote[near])
        assert count_votes(ballots, 15, cells, rows, eluting, expected) == pytest.approx((odds.max(), *centre), 1e-5)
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
    assert len(set(without[missed])) == len(set(without[~missed])) == 1
    assert without[missed][0] < without[~missed][0] - 1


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
    assert plausible(EVEN, table, 1) == table.take([0, 3])
    assert plausible(EVEN, table, 9) == table
    assert len(plausible(EVEN, table.slice(0, 0), 9)) == 0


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
