"""The peptides that are found unshifted. Their shifted forms are the likeliest, and get a search of their own.

A target and its decoy are chosen together, whichever of the two was found, so decoys get the same favour.
"""

import numpy as np

from unbraid.chemistry.masses import PROTON
from unbraid.open_search.ranking import Ranking, hits_of
from unbraid.peptides.columns import spell_out
from unbraid.peptides.forms import Picks
from unbraid.peptides.index import Forms, PeptideIndex
from unbraid.runtime.kernels import Array
from unbraid.statistics.fdr import confident_targets

PARENT_FDR = 0.05


def peptide_numbers(position: Array, length: Array) -> Array:
    return position.astype(np.int64) << 6 | length


def parent_forms(index: PeptideIndex, closed: Ranking) -> Forms:
    hits = hits_of(closed)
    score = -hits.log_expect
    best = hits.rank == 0
    floor = score[best][confident_targets(score[best], hits.picks.decoy[best] > 0, PARENT_FDR)].min(initial=np.inf)
    found = Picks._make(column[best & (score >= floor)] for column in hits.picks)
    first = np.unique(np.array([found.position, found.length, found.mods]), axis=1, return_index=True)[1]
    found = Picks._make(column[first] for column in found)
    mass = (spell_out(index, found).mz - PROTON) * found.charge
    order = np.argsort(mass, kind="stable")
    like = next(index.slices())
    return Forms._make(values[order].astype(kind.dtype) for values, kind in zip((mass, *found[:4]), like, strict=True))
