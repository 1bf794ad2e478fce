"""The error rate that entrapment hits show, beside the claimed one (Wen et al. 2025)."""

from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.tables.candidates import ENTRAPMENT_PREFIX
from unbraid.tables.columns import numbers, whole

CLAIMS = (0.01, 0.02, 0.05)
SCHEMA = pa.schema(
    [
        ("Class", pa.string()),
        ("Claimed.FDR", pa.float64()),
        ("Targets", pa.int64()),
        ("Entrapment", pa.int64()),
        ("Lower.Bound", pa.float64()),
        ("Combined.Estimate", pa.float64()),
        ("Claimed.By.Chance", pa.float64()),
    ]
)


class EntrapmentCounts:
    """Hits and entrapment hits, by class and claimed FDR, summed over runs."""

    def __init__(self, fdr: float) -> None:
        self.claims = sorted({*CLAIMS, fdr})
        self._hits: Counter[tuple[str, float]] = Counter()
        self._trapped: Counter[tuple[str, float]] = Counter()

    def add(self, precursors: pa.Table) -> None:
        """`precursors` has a row for each target precursor of a run that passes the loosest claim."""
        proteins = whole(precursors["proteins"])
        q = numbers(precursors["precursor_q"])
        real = pc.invert(pc.starts_with(proteins.flatten(), ENTRAPMENT_PREFIX))
        trapped = np.bincount(numbers(pc.list_parent_indices(proteins)), numbers(real), len(precursors)) == 0
        for kind in {"all", *precursors["fdr_class"].unique().to_pylist()}:
            in_class = numbers(pc.equal(precursors["fdr_class"], kind)) | (kind == "all")
            for claim in self.claims:
                hits = trapped[in_class & (q <= claim)]
                self._hits[kind, claim] += len(hits)
                self._trapped[kind, claim] += int(hits.sum())

    def update(self, other: "EntrapmentCounts") -> None:
        self._hits.update(other._hits)
        self._trapped.update(other._trapped)

    def table(self, ratio: float, allowance: float = 0.0) -> pa.Table:
        """With E entrapment hits, T other targets and a database ratio r: E / (T + E), and E (1 + 1/r) / (T + E).

        Entrapment shows only chance matches, so those are to be held against the claim without its `allowance`.
        The table is empty for a search without entrapment, whose ratio is 0.
        """
        rows = []
        for kind in ["all", *sorted({kind for kind, _ in self._hits} - {"all"})] if ratio else []:
            for claim in self.claims:
                hits = self._hits[kind, claim]
                trapped = self._trapped[kind, claim]
                share = trapped / max(hits, 1)
                rates = share, share * (1 + 1 / ratio), claim / (1 + allowance)
                rows.append((kind, claim, hits - trapped, trapped, *(round(rate, 5) for rate in rates)))
        return pa.Table.from_pylist([dict(zip(SCHEMA.names, row, strict=True)) for row in rows], SCHEMA)
