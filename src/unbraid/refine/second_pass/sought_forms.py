"""The forms that the second pass looks for. Each stands for a target and for its decoy."""

from typing import NamedTuple

import numpy as np

from unbraid.models.motif import PLACES, motif_odds
from unbraid.peptides.digest import FULLY_SPECIFIC, sequence_keys
from unbraid.peptides.forms import count_mods
from unbraid.peptides.index import Forms, PeptideIndex
from unbraid.runtime.kernels import Array, kernel, signed
from unbraid.statistics.folds import fold_of

MOST_SPECIFIC = 15_000_000
MOST_BY_MOTIF = 6_000_000
MOST_MODS = 4
SAMPLED_FORMS = 200_000


class SoughtForms(NamedTuple):
    forms: Forms
    fold: Array
    kind_odds: Array  # this and the next are prior log odds
    protein_odds: Array
    lowest_odds: float  # a form that fits the motif less is passed over
    by_motif: bool  # with no enzyme, the motif says which peptides there can be

    @staticmethod
    def of(index: PeptideIndex, forms: Forms, lowest_odds: float = -np.inf) -> "SoughtForms":
        if (np.diff(forms.mass) < 0).any():
            order = np.argsort(forms.mass, kind="stable")
            forms = Forms._make(column[order] for column in forms)
        fold = fold_of(sequence_keys(index.proteome.letters, forms.position, forms.length, False))
        even = np.zeros(len(fold), np.float32)
        by_motif = index.settings.specificity == "none"
        return SoughtForms(forms, fold, even, even, lowest_odds, by_motif)


@kernel
def _best_odds(best: Array, letters: Array, position: Array, length: Array, floor: float) -> Array:
    """An upper bound on each form's odds. One whose length rules out `floor` is not read."""
    odds = np.full(len(position), -np.inf)
    ceiling = 0.0
    for place in range(PLACES):
        ceiling += best[0, place].max()
    for form in range(len(position)):
        first = signed(position[form])
        size = signed(length[form])
        if ceiling + best[0, PLACES, size] >= floor:
            odds[form] = motif_odds(best, signed(0), letters, first, size)
    return odds


def database_forms(index: PeptideIndex, motif: Array) -> SoughtForms:
    """The fully specific forms with the fewest modifications or, with no enzyme, those that best fit the motif."""
    counts = index.description["counts"]
    letters = index.proteome.letters
    floor = -np.inf
    so_far = np.cumsum([counts.get(f"specific_forms_with_{mods}_mods", 0) for mods in range(MOST_MODS + 1)])
    most_mods = max(int(np.searchsorted(so_far, MOST_SPECIFIC)) - 1, 0)
    best = motif.max(axis=0, keepdims=True)
    if index.settings.specificity == "none" and counts["forms"] > MOST_BY_MOTIF:
        # Sampling by position takes the same forms however the index is sliced.
        step = counts["forms"] // SAMPLED_FORMS
        samples = ((forms, np.flatnonzero(forms.position % step == 0)) for forms in index.slices())
        odds = np.concatenate(
            [_best_odds(best, letters, forms.position[rows], forms.length[rows], floor) for forms, rows in samples]
        )
        floor = float(np.quantile(odds, 1 - MOST_BY_MOTIF / counts["forms"], method="lower"))
    parts = []
    for forms in index.slices():
        if index.settings.specificity == "none":
            rows = np.flatnonzero(_best_odds(best, letters, forms.position, forms.length, floor) >= floor)
            rows = rows[count_mods(forms.mods[rows]) <= MOST_MODS]
        else:
            rows = np.flatnonzero((forms.flags & FULLY_SPECIFIC > 0) & (count_mods(forms.mods) <= most_mods))
        parts.append([column[rows] for column in forms])
    forms = Forms._make(np.concatenate(column) for column in zip(*parts, strict=True))
    return SoughtForms.of(index, forms, floor)
