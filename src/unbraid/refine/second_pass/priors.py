"""How likely a form is to be in the sample, before any of its ions is looked at.

Everything here is read from a form's place in the proteome, which a target shares with its decoy. These odds only
choose whom the second pass proposes, and are no part of a candidate's score.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from unbraid.peptides.digest import sequence_keys
from unbraid.peptides.forms import MAX_SLOTS, count_mods
from unbraid.peptides.index import PeptideIndex
from unbraid.peptides.proteome import CUT
from unbraid.refine.second_pass.sought_forms import SoughtForms
from unbraid.runtime.kernels import Array
from unbraid.statistics.siblings import UNSEEN_PEPTIDES
from unbraid.tables.columns import flat_column, numbers

LEVELS = 3  # none, one, and more missed cleavages or modifications
PRIOR_MATCHES = 20.0
LONGER_CLASSES = 17, 21, 26, 31  # residues; shorter peptides are one class, as the search alone misses many of them
# However long a protein, and however deep the run, having no match yet costs it no more than these log odds.
LEAST_PROTEIN_ODDS = -2.0
LEAST_LIBRARY_ODDS = -0.5  # likewise for a peptide that a joined library lacks, so that the search still adds to that


class Priors(NamedTuple):
    cuts: Array  # up to each position of the proteome
    matches_by_kind: Array
    matches_by_length: Array
    protein_odds: Array

    def applied_to(self, index: PeptideIndex, sought: SoughtForms) -> SoughtForms:
        """With each form's log odds by its protein, and by its kind and length against the average of `sought`."""
        forms = sought.forms
        by_kind = _log_odds(self.matches_by_kind, _kinds(self.cuts, forms.position, forms.length, forms.mods))
        by_length = np.minimum(_log_odds(self.matches_by_length, _length_classes(forms.length)), 0)
        by_protein = self.protein_odds[index.parent_proteins(forms.position)]
        return sought._replace(kind_odds=by_kind + by_length, protein_odds=by_protein)


def with_library_odds(index: PeptideIndex, sought: SoughtForms, confident: pa.Table, favoured: Array) -> SoughtForms:
    """By how much commoner a joined library's peptides are among the `confident` matches than among the forms."""
    if len(favoured) == 0:
        return sought
    pair = sequence_keys(index.proteome.letters, sought.forms.position, sought.forms.length, False)
    matches = np.bincount(np.isin(numbers(confident["pair"]), favoured), minlength=2)
    odds = _log_odds(matches, np.isin(pair, favoured).astype(np.int8))
    return sought._replace(kind_odds=sought.kind_odds + np.maximum(odds, np.float32(LEAST_LIBRARY_ODDS)))


def _log_odds(matches: Array, of_form: Array) -> Array:
    """For each form, how much more its class is among the matches than among the forms."""
    at_large = (np.bincount(of_form, minlength=len(matches)) + 1.0) / (len(of_form) + len(matches))
    return np.log((matches / at_large + PRIOR_MATCHES) / (matches.sum() + PRIOR_MATCHES), dtype=np.float32)[of_form]


def _length_classes(length: Array) -> Array:
    return np.searchsorted(LONGER_CLASSES, np.arange(MAX_SLOTS), "right").astype(np.int8)[length]


def _kinds(cuts: Array, position: Array, length: Array, mods: Array) -> Array:
    missed = cuts[position + length - 1] - cuts[position]
    return LEVELS * np.minimum(missed, LEVELS - 1) + np.minimum(count_mods(mods), LEVELS - 1)


def fit_priors(index: PeptideIndex, confident: pa.Table, by_protein: bool) -> Priors:
    """A protein's odds are its peptides found, over those that its length would give it by chance.

    `confident` holds the decoys that score as well as its targets, and a decoy counts for its target's protein.
    """
    cuts = np.cumsum(index.proteome.bounds & CUT, dtype=np.int32)
    position = numbers(confident["position"])
    length = np.diff(flat_column(confident["residue_masses"])[0])
    kinds = np.bincount(_kinds(cuts, position, length, numbers(confident["mods"])), minlength=LEVELS**2)
    distinct = np.unique(numbers(confident["pair"]), return_index=True)[1]
    found = np.bincount(index.parent_proteins(position[distinct]), minlength=len(sizes := index.parent_lengths))
    odds = np.log((found + UNSEEN_PEPTIDES) / (found.sum() * sizes / sizes.sum() + UNSEEN_PEPTIDES))
    lengths = np.bincount(_length_classes(length), minlength=len(LONGER_CLASSES) + 1)
    return Priors(cuts, kinds, lengths, (np.maximum(odds, LEAST_PROTEIN_ODDS) * by_protein).astype(np.float32))
