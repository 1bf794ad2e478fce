"""How often a library's relatives of the peptides in a run are matched in their place, as made-up relatives tell it."""

from pathlib import Path

import numpy as np
import pyarrow as pa

from unbraid.chemistry.masses import PROTON
from unbraid.evidence.assays import Places
from unbraid.evidence.features import Evidence
from unbraid.evidence.measuring import Measurer
from unbraid.formats.libraries.peptidoforms import letters_of, modifications_of, residue_masses
from unbraid.peptides.digest import HAS_DECOY, PeptideSpans
from unbraid.peptides.relatives import MOST_MADE_UP, Hosts, find_relatives, made_up_residues
from unbraid.quantify.assays import MADE_UP_ORDER, pairs_of
from unbraid.quantify.deciding import place_evidence
from unbraid.quantify.weighing import Proposals, Settled, weigh
from unbraid.runtime.kernels import Array
from unbraid.statistics.fdr import confident_targets, made_up_sample, relatives_allowance, relatives_beyond_decoys
from unbraid.statistics.rescore import Competition
from unbraid.statistics.scorer import fit_scorer
from unbraid.tables.columns import list_column, numbers, with_columns
from unbraid.tables.parquet import Metadata

FIXED_SCORE = "library_weight"
SAME_MZ = 1e-3  # Th


def _library_relatives(entries: pa.Table, hosts: Proposals, windows: Array, expected: Places) -> Array:
    """Records of RELATIVE, for the entries and decoys that are sought where a host is. Site isomers are none."""
    own = entries.take(hosts.entry)
    charge, mz = numbers(entries["charge"]), numbers(entries["mz"])
    start, letters = letters_of(entries["sequence"])
    length = np.diff(start)
    spans = PeptideSpans(start[:-1], length, np.full(len(entries), HAS_DECOY, np.uint8))
    known = Hosts(*letters_of(own["sequence"]), charge[hosts.entry], *windows.T.copy())
    found = find_relatives(known, letters, spans, (mz - PROTON) * charge)
    entry = found["form"]
    host = hosts.entry[found["host"]]
    is_sought = np.abs(expected.time[entry] - hosts.located.time[found["host"]]) <= expected.reach[entry]
    is_host = (pairs_of(entries.take(entry)) == pairs_of(own)[found["host"]]) & (np.abs(mz[entry] - mz[host]) < SAME_MZ)
    family = numbers(entries["family"])
    return found[is_sought & (found["charge"] == charge[entry]) & ~is_host & (family[entry] != family[host])]


def _made_up_beside_hosts(entries: pa.Table, real: Array, host: Array) -> pa.Table:
    """The made-up relative of each `real` entry, and then each distinct `host` as it is."""
    tables = entries.take(real), entries.take(host), entries.take(np.unique(host))
    own, of_hosts, distinct = (residue_masses(table["sequence"], modifications_of(table)) for table in tables)
    orders = (own[0], made_up_residues(*own, *of_hosts)), (distinct[0], np.arange(distinct[0][-1]))
    lists = [list_column(start, source - start[:-1].repeat(np.diff(start))) for start, source in orders]
    return with_columns(pa.concat_tables(tables[::2]), {MADE_UP_ORDER: pa.concat_arrays(lists)}).combine_chunks()


def measure_relatives(
    measurer: Measurer,
    entries: pa.Table,
    proposals: Proposals,
    weighed: Settled,
    expected: Places,
    most_shared: float,
    scratch: Path,
) -> Metadata:
    """As refine's summary of them. All are judged by one linear score, which is learned from the proposals."""

    def evidence_of(own: Proposals, settled: Settled) -> Evidence:
        return settled.evidence | place_evidence(own, expected, measurer.shape)

    evidence = evidence_of(proposals, weighed)
    known = list(evidence.values()), evidence[FIXED_SCORE]
    pair = pairs_of(entries.take(proposals.entry))
    competition = Competition(np.arange(len(pair)) // 2, proposals.decoy)
    scorer = fit_scorer(*known, Competition(np.arange(len(pair)), proposals.decoy), pair)
    stands = weighed.stays & proposals.takes_part
    score = np.where(stands, scorer(*known, pair), -np.inf)
    winners = competition.winners(score)
    winners = winners[stands[winners]]
    rows = winners[confident_targets(score[winners], proposals.decoy[winners])]
    hosts = proposals.take(rows)

    found = _library_relatives(entries, hosts, weighed.windows[rows], expected)
    chosen, stands_for = made_up_sample(relatives_beyond_decoys(found["common"], found["decoy"] > 0), MOST_MADE_UP)
    summary = {"real": round(stands_for.sum()), "made_up": len(chosen), "allowance": 0.0}
    if len(chosen) == 0:
        return summary
    real, host = found["form"][chosen], found["host"][chosen]
    distinct = host[np.unique(hosts.entry[host], return_index=True)[1]]
    both = hosts.take(np.append(host, distinct))
    is_host = np.arange(len(both.entry)) >= len(real)
    both = both._replace(entry=np.append(real, hosts.entry[distinct]), may_own=is_host)
    table = _made_up_beside_hosts(entries, real, hosts.entry[host])
    settled = weigh(measurer, table, both, most_shared, scratch)
    evidence = evidence_of(both, settled)
    made_up = np.where(settled.stays, scorer(list(evidence.values()), evidence[FIXED_SCORE], pairs_of(table)), -np.inf)
    allowance = relatives_allowance(score[winners], proposals.decoy[winners], made_up[~is_host], stands_for)
    return summary | {"allowance": allowance}
