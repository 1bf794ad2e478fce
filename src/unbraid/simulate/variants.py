"""Other forms of a sample's precursors: modified, shortened, or with the phosphate elsewhere."""

from dataclasses import replace

import numpy as np

from unbraid.chemistry.masses import PROTON, WATER
from unbraid.chemistry.modifications import COMMON
from unbraid.runtime.kernels import Array
from unbraid.simulate.proteome import MAX_LENGTH, MIN_LENGTH, as_weighed, codes
from unbraid.simulate.sample import MZ_RANGE, OXIDISED, PHOSPHO, SHIFTS, Sample, retention_of, usual_mobility

# The residues that each modification takes, and what it adds to the hydrophobicity.
UNEXPECTED = {
    "Acetyl": ("K", 5.0), "Deamidated": ("N", 1.5), "Dioxidation": ("W", -6.0), "Formyl": ("ST", 4.0),
    "GG": ("K", 0.5), "HexNAc": ("ST", -2.5), "Methyl": ("DE", 2.5), "Nitro": ("Y", 4.5),
}  # fmt: skip
RECORDS = {name: record for name, record, _ in COMMON}
ENRICHMENT = 0.9  # of the peptides that can carry a phosphate
PHOSPHATE_RETENTION = 2.0


def modified_forms(sample: Sample, count: int, rng: np.random.Generator) -> Sample:
    """Fainter forms with one unexpected modification, never on the last residue, where it would stop trypsin."""
    parents = sample.take(np.flatnonzero(_is_plain(sample)))
    inner = np.roll(parents.letters, -1, axis=1) > 0
    inner[:, -1] = False
    sites: Array = np.stack(
        [np.isin(parents.letters, codes(residues)) & inner for residues, _ in UNEXPECTED.values()], axis=1
    )
    which = _any_of(sites.max(axis=2), rng)
    record, mass, retention = np.array([(RECORDS[name], SHIFTS[name], by) for name, (_, by) in UNEXPECTED.items()])[
        which
    ].T
    site = _any_of(sites[np.arange(len(parents)), which], rng)
    forms = replace(parents, unimod=record.astype(np.int64), shift=mass, site=site, time=parents.time + retention)
    return _some(_weighed(forms), sites.max(axis=(1, 2)), count, rng)


def semi_tryptic_forms(sample: Sample, count: int, rng: np.random.Generator) -> Sample:
    """Fainter forms that lack a few residues at one end, cut where trypsin would not."""
    parents = sample.take(np.flatnonzero(_is_plain(sample)))
    length = (parents.letters > 0).sum(axis=1)
    lost = rng.integers(1, 6, len(parents))
    from_front = rng.random(len(parents)) < 0.7
    place = np.arange(MAX_LENGTH)
    letters = np.take_along_axis(parents.letters, np.minimum(place + (lost * from_front)[:, None], MAX_LENGTH - 1), 1)
    letters[place >= (length - lost)[:, None]] = 0
    before_cut = parents.letters[np.arange(len(parents)), np.where(from_front, lost, length - lost) - 1]
    time = parents.time + retention_of(letters) - retention_of(parents.letters)
    forms = _weighed(replace(parents, letters=letters, time=time, semi=np.ones(len(parents), np.bool_)))
    first_of_sequence = np.isin(np.arange(len(forms)), np.unique(as_weighed(letters), return_index=True)[1])
    # Losing a first methionine is what searches expect of a protein's start.
    usable = (length - lost >= MIN_LENGTH) & ~np.isin(before_cut, codes("KRM")) & first_of_sequence
    return _some(forms, usable, count, rng)


def phosphorylated(sample: Sample, rng: np.random.Generator) -> Sample:
    """The sample as after enrichment. All charges of a peptide have the same site."""
    _, first, peptide = np.unique(as_weighed(sample.letters), return_index=True, return_inverse=True)
    acceptors = np.isin(sample.letters[first], codes("STY"))
    site = _any_of(acceptors, rng)
    taken = acceptors.any(axis=1) & (rng.random(len(first)) < ENRICHMENT)
    taken = taken[peptide] & (sample.unimod == 0) & (sample.mz + SHIFTS["Phospho"] / sample.charge < MZ_RANGE[1])
    forms = replace(
        sample,
        unimod=np.where(taken, PHOSPHO, sample.unimod),
        shift=np.where(taken, SHIFTS["Phospho"], sample.shift),
        site=np.where(taken, site[peptide], sample.site),
        time=sample.time + taken * PHOSPHATE_RETENTION,
    )
    return _weighed(forms)


def site_isomers(sample: Sample, count: int, fwhm: float, rng: np.random.Generator) -> Sample:
    """Phosphopeptides again with another site, up to one and a half peak widths away. `fwhm` is a share of the run."""
    parents = sample.take(np.flatnonzero(sample.unimod == PHOSPHO))
    others = np.isin(parents.letters, codes("STY")) & (np.arange(MAX_LENGTH) != parents.site[:, None])
    time = parents.time + fwhm * rng.uniform(-1.5, 1.5, len(parents))
    mobility = parents.mobility * rng.normal(1, 0.006, len(parents))
    forms = replace(parents, site=_any_of(others, rng), time=time, mobility=mobility)
    return _some(forms, others.any(axis=1) & (time > 0.02) & (time < 0.98), count, rng)


def _is_plain(sample: Sample) -> Array:
    return (sample.unimod == 0) & ~sample.semi & ~(sample.letters == OXIDISED).any(axis=1)


def _any_of(allowed: Array, rng: np.random.Generator) -> Array:
    """A random allowed column of each row."""
    return (allowed * (1 + rng.random(allowed.shape))).argmax(axis=1)


def _weighed(forms: Sample) -> Sample:
    """With the m/z of their residues, and a mobility that follows it."""
    mz = (forms.residue_masses().sum(axis=1) + WATER) / forms.charge + PROTON
    mobility = forms.mobility * usual_mobility(mz, forms.charge) / usual_mobility(forms.mz, forms.charge)
    return replace(forms, mz=mz, mobility=mobility)


def _some(forms: Sample, usable: Array, count: int, rng: np.random.Generator) -> Sample:
    """Up to `count` forms that the instrument can select, mostly of strong parents, and fainter than these."""
    rows = np.flatnonzero(usable & (forms.mz >= MZ_RANGE[0]) & (forms.mz < MZ_RANGE[1]))
    chosen = forms.take(rows[np.argsort(-forms.ions[rows] * rng.lognormal(0, 1.5, len(rows)))[:count]])
    return replace(chosen, ions=chosen.ions * rng.uniform(0.15, 0.8, len(chosen)))
