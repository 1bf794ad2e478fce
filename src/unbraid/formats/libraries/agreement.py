"""Holding each library entry's m/z values against those that its sequence and modifications give."""

from typing import NamedTuple

import numpy as np

from unbraid.chemistry.fragments import NEUTRAL_LOSSES
from unbraid.chemistry.masses import ISOTOPE_SPACING
from unbraid.formats.libraries.fragments import Fragments
from unbraid.formats.libraries.peptidoforms import Modifications, residue_of
from unbraid.formats.libraries.stated_masses import StatedMasses
from unbraid.runtime.kernels import Array, gather_ranges, starts_of

# A fragment may be this far off in Da, or six times the library's median error if its spectra are rougher.
FRAGMENT_DA = 0.015
FRAGMENT_SHARE = 2e-5
ERRORS_ALLOWED = 6
ROUGHEST_DA = 0.8
# A precursor that was measured roughly, or given as its average mass, is this far off. Its fragments must vouch for it.
ROUGH_PRECURSOR_DA = 0.3
AVERAGE_MASS_SHARE = 7e-4
MOST_STRAY = 0.25  # share of an entry's fragments that may be wrongly annotated
ROUNDED_TH = 2e-4  # an m/z that is this near its true value is kept as written


class Agreement(NamedTuple):
    agrees: Array  # [entry]
    corrected: Array  # [entry]: its precursor was off, and is replaced
    mz: Array  # [entry]
    ions: Fragments  # those that agree, at their true m/z


def _explained_losses(error: Array, tolerance: Array, ions: Fragments) -> tuple[Array, Array]:
    """Errors and losses, once a fragment that is light by a usual loss is taken to have lost it."""
    loss = ions.loss.copy()
    for name, mass in NEUTRAL_LOSSES.items():
        rows = np.flatnonzero(np.abs(error + mass) <= tolerance)
        rows = rows[loss[rows] == ""]
        loss[rows] = name
        error[rows] = error[rows] + mass
    return error, loss


def _off_by_a_modification(error: Array, tolerance: Array, entry: Array, mods: Modifications, entries: int) -> Array:
    """Which fragments are off by the mass of one of their entry's modifications, and so put it on another residue."""
    first = starts_of(np.bincount(mods.peptide, minlength=entries))
    rows = np.flatnonzero(np.abs(error) > tolerance)
    counts = np.diff(first)[entry[rows]]
    rows, mass = np.repeat(rows, counts), mods.mass[gather_ranges(first[entry[rows]], counts)]
    return np.bincount(rows[np.abs(np.abs(error[rows]) - np.abs(mass)) <= tolerance[rows]], minlength=len(error)) > 0


def check_masses(stated: StatedMasses, mods: Modifications, mz: Array, charge: Array, ions: Fragments) -> Agreement:
    """`stated` was made from `mz`, `charge` and `ions`."""
    entries = len(mz)
    residue = residue_of(mods, stated.start)
    known = np.nan_to_num(mods.mass)
    carries = stated.per_fragment(residue, np.ones(len(residue))) > 0.5
    error = np.nan_to_num(stated.fragment_excess - stated.per_fragment(residue, known))  # unknown losses pass
    plain_errors = np.abs(error[~carries] / ions.charge[~carries])
    roughness = min(ERRORS_ALLOWED * np.median(plain_errors), ROUGHEST_DA) if len(plain_errors) else 0.0
    tolerance = np.maximum(FRAGMENT_DA + FRAGMENT_SHARE * ions.mz, roughness) * ions.charge
    misplaced = _off_by_a_modification(error, tolerance, ions.entry, mods, entries)
    error, loss = _explained_losses(error, tolerance, ions)
    fits = np.abs(error) <= tolerance

    def count(flags: Array) -> Array:
        return np.bincount(ions.entry[flags], minlength=entries)

    off = stated.excess - np.bincount(mods.peptide, mods.mass, entries)
    exact = np.abs(off) <= stated.tolerance
    isotopes = np.clip(np.rint(off / ISOTOPE_SPACING), -1, 3)
    near = np.abs(off) <= ROUGH_PRECURSOR_DA * charge + AVERAGE_MASS_SHARE * stated.plain
    near |= np.abs(off - isotopes * ISOTOPE_SPACING) <= 2 * stated.tolerance
    vouched = (count(fits & carries) > 0) | (np.bincount(mods.peptide, minlength=entries) == 0)
    agrees = (exact | (near & vouched)) & (count(~fits) <= MOST_STRAY * count(fits | ~fits)) & (count(misplaced) == 0)

    def true_mz(written: Array, error_th: Array) -> Array:
        return np.where(np.abs(error_th) > ROUNDED_TH, written - error_th, written)

    ions = ions._replace(mz=true_mz(ions.mz, error / ions.charge), loss=loss).take(fits)
    return Agreement(agrees, agrees & ~exact, true_mz(mz, off / charge), ions)
