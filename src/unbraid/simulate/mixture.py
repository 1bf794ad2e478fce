"""Making up a sample: peptides of the database, foreign ones, and their modified and shortened forms."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from unbraid.formats.fasta import Protein
from unbraid.simulate.proteome import DigestedProteins, as_weighed, digest, present, random_proteins
from unbraid.simulate.sample import Sample, strongest
from unbraid.simulate.variants import modified_forms, phosphorylated, semi_tryptic_forms, site_isomers

PRECURSORS_PER_PROTEIN = 4
ISOMER_SHARE = 0.1  # of the precursors of a phospho sample
DIGESTS = {"tryptic": digest, "phospho": digest, "hla": present}


class Recipe(NamedTuple):
    kind: str
    foreign_share: float
    modified_share: float
    semi_share: float


def make_sample(
    proteins: Sequence[Protein], count: int, recipe: Recipe, fwhm: float, rng: np.random.Generator
) -> Sample:
    """`count` precursors in order of elution, or fewer if the proteins do not yield so many.

    `fwhm` is a share of the run.
    """
    foreign_count = round(count * recipe.foreign_share)
    cut = DIGESTS[recipe.kind]
    own = cut(proteins, rng)
    other = cut(random_proteins(foreign_count // PRECURSORS_PER_PROTEIN + 20, rng), rng)
    novel = ~np.isin(as_weighed(other.letters), as_weighed(own.letters))
    known = strongest(own, count - foreign_count, rng)
    foreign = strongest(DigestedProteins(other.letters[novel], other.protein[novel]), foreign_count, rng)
    foreign.protein[:] = -1
    for derive, share in ((modified_forms, recipe.modified_share), (semi_tryptic_forms, recipe.semi_share)):
        if share:
            known = _displace(known, derive(known, round(count * share), rng))
    if recipe.kind == "phospho":
        known = phosphorylated(known, rng)
    sample = known.join(foreign)
    # The gradient spreads peptides evenly, whatever their range of hydrophobicity.
    retention, rank = np.unique(sample.time, return_inverse=True)
    sample = replace(sample, time=0.04 + 0.92 * (rank + 0.5) / max(len(retention), 1))
    if recipe.kind == "phospho":
        sample = _displace(sample, site_isomers(sample, round(count * ISOMER_SHARE), fwhm, rng))
    return sample.take(np.argsort(sample.time, kind="stable"))


def _displace(sample: Sample, added: Sample) -> Sample:
    """Keep the count: the added forms replace the faintest precursors, plain ones first and foreign ones last."""
    related = np.isin(as_weighed(sample.letters), as_weighed(added.letters))
    order = np.lexsort((sample.ions, (sample.unimod > 0) | sample.semi, related, sample.protein < 0))
    return sample.take(np.sort(order[len(added) :])).join(added)
