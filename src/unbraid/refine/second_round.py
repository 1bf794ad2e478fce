"""The second round of weighing: the relatives of the candidates that would own the peaks.

A wrong relative can only lose to the peptide that is really there if that one is a candidate too. It may be none, as
when its time is badly predicted. So the relatives of every owner are weighed on the same peak, and join the candidates.

Made-up relatives tell how often real ones win all the same. Each is held against its host alone, and is not written.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from unbraid.evidence.weighing import Stretch, Weighed, WeighedRun
from unbraid.refine.relatives import HOST_COLUMNS, MadeUp, as_proposals, database_relatives, nearest
from unbraid.refine.rules import Rules
from unbraid.refine.settling import Settler
from unbraid.refine.weighing import Weigher
from unbraid.runtime.kernels import Array
from unbraid.runtime.parcels import Shared
from unbraid.statistics.fdr import relatives_allowance
from unbraid.tables.columns import numbers
from unbraid.tables.parquet import Metadata


class MadeUpScores(NamedTuple):
    strength: Array  # -inf for one that loses to its host, or that a rule drops
    stands_for: Array

    def summary(self, winners: pa.Table) -> Metadata:
        """`winners` has the `strength` and the `decoy` of the precursors that stand."""
        allowance = relatives_allowance(numbers(winners["strength"]), numbers(winners["decoy"]), *self)
        return {"real": round(self.stands_for.sum()), "made_up": len(self.strength), "allowance": allowance}


@dataclass(frozen=True)
class _Round(Shared):
    weigher: Weigher
    settler: Settler
    rules: Rules
    rivals: Array  # of PROPOSAL
    made_up: MadeUp

    def weigh(self, stretch: Stretch) -> tuple[Weighed, MadeUpScores]:
        """All in one reading of the run."""
        weigher = self.weigher
        real = weigher.proposed(self.rivals[stretch.holds(self.rivals["time"])])
        made_up = self.made_up.take(np.flatnonzero(stretch.holds(self.made_up.proposals["time"])))
        invented = made_up.in_place_of(weigher.proposed(made_up.proposals))
        hosts = weigher.proposed(as_proposals(made_up.hosts))
        weighed = weigher.weigh_more(pa.concat_tables([real, invented, hosts]).combine_chunks(), stretch)
        of_real, of_others = np.split(np.arange(len(weighed.table)), [len(real)])
        strength = self.settler.against_hosts(self.rules, weighed.take(of_others))
        return weighed.take(of_real), MadeUpScores(strength, made_up.stands_for)


def with_relatives(
    weighed: WeighedRun, owners: pa.Table, weigher: Weigher, settler: Settler, rules: Rules, scratch: Path
) -> tuple[WeighedRun, MadeUpScores]:
    hosts = owners.select(HOST_COLUMNS)
    relatives = database_relatives(weigher.index, hosts)
    second = _Round(weigher, settler, rules, nearest(relatives), MadeUp.of(relatives, hosts))
    weighed, scores = weighed.extended(second.weigh, scratch)
    return weighed, MadeUpScores(*map(np.concatenate, zip(*scores, strict=True)))
