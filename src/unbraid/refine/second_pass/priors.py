"""How likely a form is to be in the sample, before any of its ions is looked at.

Everything here is read from a form's place in the proteome, which a target shares with its decoy. These odds only
choose whom the second pass proposes, and are no part of a candidate's score.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from unbraid.peptides.forms import count_mods
from unbraid.peptides.index import PeptideIndex
from unbraid.peptides.proteome import CUT
from unbraid.refine.second_pass.sought_forms import SoughtForms
from unbraid.runtime.kernels import Array
from unbraid.statistics.siblings import UNSEEN_PEPTIDES
from unbraid.tables.columns import flat_column, numbers

LEVELS = 3  # none, one, and more missed cleavages or modifications
PRIOR_MATCHES = 20.0
# However long a protein, and however deep the run, having no match yet costs it no more than these log odds.
LEAST_PROTEIN_ODDS = -2.0


class Priors(NamedTuple):
    cuts: Array  # up to each position of the proteome
    matches_by_kind: Array
    protein_odds: Array

    def applied_to(self, index: PeptideIndex, sought: SoughtForms) -> SoughtForms:
        """With each form's log odds by its protein, and by its kind against the average of `sought`."""
        forms = sought.forms
        kind = _kinds(self.cuts, forms.position, forms.length, forms.mods)
        at_large = (np.bincount(kind, minlength=LEVELS**2) + 1.0) / (len(kind) + LEVELS**2)
        by_kind = (self.matches_by_kind / at_large + PRIOR_MATCHES) / (self.matches_by_kind.sum() + PRIOR_MATCHES)
        by_protein = self.protein_odds[index.parent_proteins(forms.position)]
        return sought._replace(kind_odds=np.log(by_kind, dtype=np.float32)[kind], protein_odds=by_protein)


def _kinds(cuts: Array, position: Array, length: Array, mods: Array) -> Array:
    missed = cuts[position + length - 1] - cuts[position]
    return LEVELS * np.minimum(missed, LEVELS - 1) + np.minimum(count_mods(mods), LEVELS - 1)


def fit_priors(index: PeptideIndex, confident: pa.Table, by_protein: bool) -> Priors:
    """A protein's odds are its peptides found, over those that its length would give it by chance.

    `confident` holds the decoys that score as well as its targets, and a decoy counts for its target's protein.
    """
    cuts = np.cumsum(index.proteome.bounds & CUT, dtype=np.int32)
    position, length = numbers(confident["position"]), np.diff(flat_column(confident["residue_masses"])[0])
    kinds = np.bincount(_kinds(cuts, position, length, numbers(confident["mods"])), minlength=LEVELS**2)
    distinct = np.unique(numbers(confident["pair"]), return_index=True)[1]
    found = np.bincount(index.parent_proteins(position[distinct]), minlength=len(sizes := index.parent_lengths))
    odds = np.log((found + UNSEEN_PEPTIDES) / (found.sum() * sizes / sizes.sum() + UNSEEN_PEPTIDES))
    return Priors(cuts, kinds, (np.maximum(odds, LEAST_PROTEIN_ODDS) * by_protein).astype(np.float32))
