"""The precursors that a lane can hold: forms and their decoys at a charge, with prior odds and a retention."""

import math
from typing import NamedTuple

import numpy as np

from unbraid.chemistry.masses import PROTON
from unbraid.models.charges import CHARGES, charge_class
from unbraid.models.composition import NETWORK, weighted_terms
from unbraid.models.motif import motif_odds
from unbraid.models.predictors import Predictors
from unbraid.models.residues import encode
from unbraid.models.retention import Gradient
from unbraid.models.site_network import Activations, new_activations
from unbraid.models.summed import Summed, corrected_prediction
from unbraid.peptides.digest import HAS_DECOY, decoy_site
from unbraid.peptides.forms import MAX_SLOTS, Chemistry, weigh
from unbraid.peptides.index import PeptideIndex
from unbraid.refine.second_pass.sought_forms import SoughtForms
from unbraid.runtime.kernels import Array, leaf, signed
from unbraid.runtime.machine import prefetch

# Budgets of time: a precursor with a rarer charge, or lower prior log odds, is left to the search.
# A protein's odds stay well above this cut, so its usual forms are sought however deep the run is.
RAREST_CHARGE = 0.02
LEAST_PRIOR = -3.0
FORMS_AHEAD = 6  # their residues are fetched this early, as forms lie all over the proteome


class Precursors(NamedTuple):
    form: Array  # among the sought ones
    decoy: Array
    charge: Array
    prior: Array  # log odds
    retention: Array  # an index

    def take(self, rows: Array | slice) -> "Precursors":
        return Precursors._make(column[rows] for column in self)


@leaf
def read_later_residues(proteome: Array, sought: SoughtForms, precursors: Precursors, at: int) -> None:
    last = len(precursors.form) - 1
    prefetch(sought.forms.position, precursors.form[min(at + 2 * FORMS_AHEAD, last)])
    prefetch(sought.forms.mods, precursors.form[min(at + FORMS_AHEAD, last)])
    prefetch(proteome, sought.forms.position[precursors.form[min(at + FORMS_AHEAD, last)]])


@leaf
def _list(
    proteome: Array,
    chemistry: Chemistry,
    sought: SoughtForms,
    ranges: Array,
    models: tuple[Array, Array, Array],
    masses: Array,
    out: Precursors,
) -> int:
    """`ranges` has a charge, a first form and an end in each row. Returns how many precursors are in `out`."""
    forms = sought.forms
    charge_share, motif, rough_retention = models
    count = 0
    for part in range(len(ranges)):
        charge = ranges[part, 0]
        for form in range(ranges[part, 1], ranges[part, 2]):
            prefetch(proteome, forms.position[min(form + FORMS_AHEAD, len(sought.fold) - 1)])
            place = signed(forms.position[form])
            size = signed(forms.length[form])
            fold = sought.fold[form]
            prior = sought.kind_odds[form] + sought.protein_odds[form]
            if prior < LEAST_PRIOR:
                continue
            share = charge_share[fold, charge_class(proteome, place, size), min(charge, CHARGES - 1)]
            prior += math.log(share)
            if share < RAREST_CHARGE or prior < LEAST_PRIOR:
                continue
            odds = motif_odds(motif, fold, proteome, place, size) if sought.by_motif else 0.0
            if odds < sought.lowest_odds:
                continue
            # A target and its decoy have the same residues and the same ends, and so the same rough index.
            weigh(chemistry, proteome, place, size, forms.mods[form], masses)
            weights = rough_retention[fold]
            index = weights[NETWORK] + weighted_terms(weights, proteome[place:], masses, size)
            for decoy in range(2 if forms.flags[form] & HAS_DECOY else 1):
                out.form[count] = form
                out.decoy[count] = decoy
                out.charge[count] = charge
                out.prior[count] = prior + odds
                out.retention[count] = index
                count += 1
    return count


def _on_gradient(precursors: Precursors, sought: SoughtForms, gradient: Gradient) -> Precursors:
    """What is not held elutes in the void, and what is held too well in the wash."""
    if gradient.has_ends:
        fold = sought.fold.take(precursors.form)
        first, last = gradient.indices.T[[0, -1]].astype(np.float32)
        np.minimum(np.maximum(precursors.retention, first.take(fold)), last.take(fold), out=precursors.retention)
    return precursors


def precursors_between(
    index: PeptideIndex,
    sought: SoughtForms,
    window: tuple[float, float, float],
    charges: list[int],
    predictors: Predictors,
    rough_retention: Array,
) -> Precursors:
    """With a rough retention. `window` holds the lowest and the highest m/z, and how many Da below it still count."""
    low, high, below = window
    masses = [[(low - PROTON) * charge - below, (high - PROTON) * charge] for charge in charges]
    ranges = np.column_stack([charges, np.searchsorted(sought.forms.mass, masses)])
    capacity = 2 * int((ranges[:, 2] - ranges[:, 1]).sum())
    out = Precursors._make(np.empty(capacity, kind) for kind in (np.int32, np.int8, np.int8, np.float32, np.float32))
    models = predictors.models.charge_share, predictors.motif, rough_retention
    count = _list(index.proteome.letters, index.chemistry, sought, ranges, models, np.empty(MAX_SLOTS), out)
    return _on_gradient(out.take(slice(count)), sought, predictors.gradient)


@leaf
def spell_precursor(
    proteome: Array, chemistry: Chemistry, sought: SoughtForms, form: int, decoy: int, letters: Array, masses: Array
) -> int:
    """Put the residues of a form or of its decoy in `letters` and `masses`. Returns how many."""
    place = signed(sought.forms.position[form])
    size = signed(sought.forms.length[form])
    weigh(chemistry, proteome, place, size, sought.forms.mods[form], masses)
    for site in range(size):
        source = decoy_site(site, size) if decoy else site
        letters[site] = proteome[place + source]
        if source > site:
            masses[site], masses[source] = masses[source], masses[site]
    return size


@leaf
def _predict(
    proteome: Array,
    chemistry: Chemistry,
    sought: SoughtForms,
    precursors: Precursors,
    model: Summed,
    buffers: tuple[Array, Array, Activations],
) -> None:
    letters, masses, state = buffers
    for at in range(len(precursors.form)):
        read_later_residues(proteome, sought, precursors, at)
        form = signed(precursors.form[at])
        decoy = signed(precursors.decoy[at])
        size = spell_precursor(proteome, chemistry, sought, form, decoy, letters, masses)
        encode(letters, masses, signed(0), size, state.tokens)
        fold = sought.fold[form]
        precursors.retention[at] = corrected_prediction(model, fold, state, letters, masses, size, signed(0))


def with_network_retention(
    index: PeptideIndex, sought: SoughtForms, precursors: Precursors, predictors: Predictors
) -> Precursors:
    """In order of fold, as one fold's networks fit in a core's cache and all three do not."""
    precursors = precursors.take(np.argsort(sought.fold[precursors.form].astype(np.int8), kind="stable"))
    buffers = np.empty(MAX_SLOTS, np.uint8), np.empty(MAX_SLOTS), new_activations()
    _predict(index.proteome.letters, index.chemistry, sought, precursors, predictors.models.retention, buffers)
    return _on_gradient(precursors, sought, predictors.gradient)
