"""How much of each fragment a precursor's windows let through. A window's edge can cut its isotope envelope."""

import numpy as np

from unbraid.chemistry.isotopes import envelope
from unbraid.chemistry.masses import ISOTOPE_SPACING
from unbraid.evidence.assays import Assays, fragment_readings
from unbraid.evidence.measuring import Measurer
from unbraid.raw.views import ISOTOPES
from unbraid.runtime.kernels import Array

NEUTRONS = np.arange(ISOTOPES)


def passed_share(mz: Array, charge: Array, mass_share: Array, with_next: Array, low: float, high: float) -> Array:
    """[precursor, fragment]: the signal that a window with sharp edges gives, over what a wide one would.

    A precursor with k extra neutrons has the share P(k) of its envelope. A fragment that holds the share f of its mass
    then gets none of them with the chance c(k) = (1 - f)^k, and one with k·f·(1 - f)^(k - 1). The second is added to
    c(k) `with_next`, where the next isotope peak is measured too. The result is Σ P(k)·c(k) over the k that pass, over
    the same sum for all k.
    """
    isotope_mz = mz[:, None] + NEUTRONS * ISOTOPE_SPACING / charge[:, None]
    passes = ((isotope_mz >= low) & (isotope_mz < high))[:, None]
    own = mass_share.clip(0, 0.999)[..., None]
    chance = (1 - own) ** NEUTRONS * (1 + with_next[:, None, None] * NEUTRONS * own / (1 - own))
    signal = envelope(mz * charge, ISOTOPES)[:, None] * chance
    return (signal * passes).sum(axis=2) / signal.sum(axis=2)


def passed_shares(
    measurer: Measurer, assays: Assays, ion_charge: Array, with_next: Array, time: Array, mobility: Array
) -> Array:
    """`passed_share` for the lanes that each precursor is read from, whose scans count alike.

    It is 1 where a lane's bounds are not those of the quadrupole, as under a diagonal or a scanning one.
    """
    store = measurer.store
    shares = np.ones(assays.ions.shape)
    if store.scanning or not measurer.is_isolation_sharp:
        return shares
    for lanes, rows in fragment_readings(store, assays, time, mobility, np.inf):
        own = assays.take(rows)
        mass_share = own.ions * ion_charge[rows] / (own.mz * own.charge)[:, None]
        precursors = own.mz, own.charge, mass_share, with_next[rows]
        windows = (store.lanes[lane] for lane in lanes)
        shares[rows] = np.mean([passed_share(*precursors, window.low, window.high) for window in windows], axis=0)
    return shares
