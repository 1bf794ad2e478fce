"""A place in the run for each wanted entry and for its decoy."""

import numpy as np
import pyarrow as pa

from unbraid.evidence.assays import Places
from unbraid.evidence.locating import MZ_WIDENING, Located, Locator
from unbraid.evidence.measuring import Measurer
from unbraid.quantify.assays import candidates_of, lacks_decoy, with_decoys
from unbraid.quantify.calibrate import Calibrants
from unbraid.quantify.weighing import Proposals
from unbraid.runtime.kernels import Array
from unbraid.statistics.fdr import confident_targets
from unbraid.tables.columns import numbers
from unbraid.tables.groups import best_rows

# In deviations of a peak: how far an apex may lie from a pseudo-spectrum's time, from a DDA scan's, and from that of
# another channel, which deuterium moves.
PSEUDO_REACH = 0.5
DDA_REACH = 4.0
CHANNEL_REACH = 1.0
ENTRIES_PER_PASS = 50_000
OWNER_FDR = 0.05
# Of a large library, only this many pairs are weighed, and so many more for each that is plainly there.
FEWEST_WEIGHED = 30_000
WEIGHED_PER_OWNER = 4


def _located(measurer: Measurer, entries: pa.Table, entry: Array, decoy: Array, places: Places) -> Located:
    """Fragments find the peak. In a DDA run the isotopes must."""
    assays = candidates_of(entries, entry, decoy).assays
    if measurer.is_dda:
        assays = assays.isotopes()
    calibration = measurer.precursor_calibration if measurer.is_dda else measurer.fragment_calibration
    ppm = MZ_WIDENING * (measurer.precursor_ppm if measurer.is_dda else measurer.fragment_ppm)
    return Locator(measurer.store, measurer.shape, assays, places, calibration, ppm).locate(in_ms1=measurer.is_dda)


def _located_pairs(measurer: Measurer, entries: pa.Table, entry: Array, expected: Places, own: Calibrants) -> Located:
    """An identification is centred where it is. Its decoy gets the whole window, as the decoy of a match does."""
    entry, decoy = with_decoys(entry)
    places = expected.take(entry)
    anchor = np.full(len(entries), -1)
    anchor[own.entry] = np.arange(len(own.entry))
    rows = np.flatnonzero((anchor[entry] >= 0) & ~decoy)
    places.time[rows] = own.time[anchor[entry[rows]]]
    places.mobility[rows] = own.mobility[anchor[entry[rows]]]
    places.reach[rows] = measurer.shape.seconds * (DDA_REACH if measurer.is_dda else PSEUDO_REACH)
    places.slack[rows] = 0
    located = _located(measurer, entries, entry, decoy, places)
    family = numbers(entries["family"])[entry]
    if len(np.unique(family)) == len(entry) // 2:
        return located
    # Channels elute together. So a family is where its best target or decoy is, and all of it is looked for there.
    family = np.unique(family, return_inverse=True)[1]
    merit = located.score.copy()
    merit[rows] += merit.max()
    best = located.take(best_rows(family, merit)[family])
    together = Places(best.time, np.full(len(entry), CHANNEL_REACH * measurer.shape.seconds), best.mobility, 0 * merit)
    apart = np.bincount(family)[family] == 2
    apart[rows] = True
    places = Places(*(np.where(apart, *columns) for columns in zip(places, together, strict=True)))
    return _located(measurer, entries, entry, decoy, places)


def propose(measurer: Measurer, entries: pa.Table, wanted: Array, expected: Places, own: Calibrants) -> Proposals:
    """Rows 2i and 2i + 1 are an entry and its decoy. `own` is what the search identified, which is always kept."""
    family = numbers(entries["family"])
    identified = np.zeros(len(entries), bool)
    identified[own.entry] = True
    entry = np.flatnonzero(wanted | identified)
    # In order of m/z, each pass of a large library reads its own lanes. A family stays in one pass.
    lightest = numbers(entries["mz"])[np.searchsorted(family, family[entry])]
    entry = entry[np.lexsort((family[entry], lightest))]
    firsts = np.flatnonzero(np.diff(family[entry], prepend=-1))
    passes = np.split(entry, firsts[ENTRIES_PER_PASS::ENTRIES_PER_PASS])
    parts = [_located_pairs(measurer, entries, part, expected, own) for part in passes]
    located = Located(*map(np.concatenate, zip(*parts, strict=True)))

    # A pair is kept by the better of its two, so the choice favours neither.
    target = located.score[::2]
    decoy = located.score[1::2]
    best = np.maximum(target, decoy)
    is_match = ~identified[entry]
    confident = confident_targets(best[is_match], (decoy >= target)[is_match], OWNER_FDR)
    most = FEWEST_WEIGHED + WEIGHED_PER_OWNER * int(confident.sum())
    floor = np.sort(best[is_match])[-most:].min(initial=np.inf)
    kept = ~is_match | ((target >= 0) & (best >= floor))
    takes_part = np.column_stack([np.ones(kept.sum(), bool), ~lacks_decoy(entries, entry[kept])]).ravel()
    located = located.take(kept.repeat(2))
    entry, is_decoy = with_decoys(entry[kept])
    is_identified = identified[entry] & ~is_decoy
    may_own = is_identified | (located.score >= best[is_match][confident].min(initial=np.inf))
    return Proposals(entry, is_decoy, is_identified, takes_part, may_own & takes_part, located)
