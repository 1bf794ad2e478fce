"""What the m/z values of library entries say about the masses of their modifications."""

from typing import NamedTuple

import numpy as np

from unbraid.chemistry.fragments import MASS_OF_CODE, NEUTRAL_LOSSES, ion_masses
from unbraid.chemistry.masses import PROTON, WATER
from unbraid.formats.libraries.fragments import Fragments
from unbraid.runtime.kernels import Array, starts_of

# A computed m/z, or one measured at high resolution, is this near its true mass.
EXACT_DA = 0.01
EXACT_SHARE = 1e-5


class StatedMasses(NamedTuple):
    """For each entry and each annotated fragment, the mass that it has beyond its plain residues."""

    start: Array  # entry i has the residues start[i]:start[i + 1]
    letters: Array
    plain: Array  # [entry]: Da, without modifications
    excess: Array  # [entry]: Da
    entry: Array  # these four are by fragment
    y: Array
    bond: Array  # residues on the N-terminal side of the break
    fragment_excess: Array  # NaN where the fragment has lost something unknown

    @staticmethod
    def of(start: Array, letters: Array, mz: Array, charge: Array, ions: Fragments) -> "StatedMasses":
        so_far = np.append(0, np.cumsum(MASS_OF_CODE[letters]))
        plain = np.diff(so_far[start]) + WATER
        bond = np.where(ions.y, np.diff(start)[ions.entry] - ions.number, ions.number)
        prefix = so_far[start[ions.entry] + bond] - so_far[start[ions.entry]]
        lost = np.zeros(len(bond))
        if (has_loss := ions.loss != "").any():
            names, which = np.unique(ions.loss[has_loss].astype(str), return_inverse=True)
            lost[has_loss] = np.array([NEUTRAL_LOSSES.get(name.upper(), np.nan) for name in names])[which]
        fragment = (ions.mz - PROTON) * ions.charge - ion_masses(prefix, plain[ions.entry], ions.y, lost)
        return StatedMasses(start, letters, plain, (mz - PROTON) * charge - plain, ions.entry, ions.y, bond, fragment)

    @property
    def tolerance(self) -> Array:
        return EXACT_DA + EXACT_SHARE * self.plain

    def per_entry(self, residue: Array, values: Array) -> Array:
        """The sum, in each entry, of values that lie on these residues."""
        return np.bincount(np.searchsorted(self.start, residue, "right") - 1, values, len(self.plain))

    def per_fragment(self, residue: Array, values: Array) -> Array:
        """The same sum in each fragment."""
        so_far = np.append(0, np.cumsum(np.bincount(residue, values, len(self.letters))))
        first = self.start[self.entry]
        at_bond = so_far[first + self.bond]
        return np.where(self.y, so_far[self.start[self.entry + 1]] - at_bond, at_bond - so_far[first])


def medians(group: Array, values: Array, groups: int) -> Array:
    """Each group's lower median, so always one of its values. NaN is left out, and is the answer where none is left."""
    group = group[known := ~np.isnan(values)]
    values = values[known]
    counts = np.bincount(group, minlength=groups)
    middle = starts_of(counts)[:-1] + (counts - 1) // 2
    return np.where(counts > 0, np.append(values[np.lexsort((values, group))], np.nan)[middle], np.nan)
