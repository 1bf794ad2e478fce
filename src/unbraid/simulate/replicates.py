"""How runs of one sample differ. Rows keep their order, so each precursor keeps its fragment pattern."""

from dataclasses import replace

import numpy as np

from unbraid.simulate.beam import Conditions
from unbraid.simulate.sample import Sample

TIME_JITTER = 0.12  # widths at half height
AMOUNT_JITTER = 0.08


def with_fold_change(sample: Sample, proteins: int, share: float, fold_change: float, seed: int) -> Sample:
    """Changed proteins rise and fall in turn. Foreign peptides stay as they are."""
    changed = np.random.default_rng([seed, 1, 0]).permutation(proteins)[: round(share * proteins)]
    fold = np.ones(proteins + 1)
    fold[changed[::2]] = fold_change
    fold[changed[1::2]] = 1 / fold_change
    return replace(sample, ions=sample.ions * fold[sample.protein], fold=fold[sample.protein])


def as_replicate(sample: Sample, conditions: Conditions, replicate: int, shift: float, seed: int) -> Sample:
    """The shift, in seconds, is largest in mid-gradient, so that no straight line aligns two runs."""
    time = sample.time + shift / conditions.seconds * (0.3 + 0.7 * np.sin(np.pi * sample.time))
    if replicate == 0:
        return replace(sample, time=time)
    rng = np.random.default_rng([seed, 2, replicate])
    form = np.unique(sample.time, return_inverse=True)[1]  # the charges of a peptide elute as one
    time += rng.normal(0, TIME_JITTER * conditions.fwhm / conditions.seconds, len(sample))[form]
    return replace(sample, time=time, ions=sample.ions * rng.lognormal(0, AMOUNT_JITTER, len(sample)))
