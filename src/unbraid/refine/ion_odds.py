"""Teaching the ion networks by a run's settled candidates, and adding what they say to the evidence."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from unbraid.evidence.ion_network import CONTEXT, IonNetworks, Sighted, example_rows
from unbraid.evidence.measuring import Measurer
from unbraid.evidence.sightings import sightings_of
from unbraid.evidence.strength import wins
from unbraid.runtime.kernels import Array
from unbraid.runtime.parcels import Parcel
from unbraid.statistics.learner import finite
from unbraid.tables.columns import flat_column, numbers, with_columns

MEMBERS = 2  # networks of each fold; one alone leaves the count of a short list to chance


def _context(table: pa.Table) -> list[str]:
    return [name for name in CONTEXT if name in table.column_names]


def _sighted(table: pa.Table) -> Sighted:
    lengths = np.diff(flat_column(table["residue_masses"])[0])
    context = [finite(numbers(table[name])) for name in _context(table)]
    return Sighted(sightings_of(table["sightings"]), lengths, numbers(table["pair"]), context)


def example_strengths(settled: pa.Table) -> Array:
    """That of each winner, and -inf for the others. A derived form's decoy is no example of a chance match."""
    strength = numbers(settled["strength"])
    return np.where(wins(settled, strength) & (numbers(settled["derived"]) < 0), strength, -np.inf)


def learn_ion_networks(
    measurer: Measurer, settled: Sequence[Parcel[pa.Table]], strengths: Sequence[Array], owners: int
) -> IonNetworks | None:
    """`strengths` are the `example_strengths` of each stretch, and so many candidates are confident."""
    if measurer.is_dda:
        return None
    strength = np.concatenate(strengths)
    is_example = np.zeros(len(strength), bool)
    is_example[example_rows(strength, owners)] = True
    parts = []
    for parcel, own in zip(settled, np.split(is_example, np.cumsum(list(map(len, strengths)))), strict=False):
        table = parcel.mapped()
        parts.append(table.select(["sightings", "residue_masses", "pair", "decoy", *_context(table)]).filter(own))
    examples = pa.concat_tables(parts)
    return IonNetworks.learned(_sighted(examples), numbers(examples["decoy"]), measurer.model.ion_rarity, MEMBERS)


def with_ion_odds(settled: pa.Table, networks: IonNetworks | None) -> pa.Table:
    """In place of the sightings."""
    odds = networks.log_odds(_sighted(settled)) if networks else np.zeros(len(settled), np.float32)
    return with_columns(settled, {"ion_network_odds": odds}).drop_columns("sightings")
