"""The rows of one run in the study's long tables."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.formats.exports.matrices import PROTEIN
from unbraid.quantify.proteins import is_reported_group
from unbraid.quantify.scaling import Normalisation
from unbraid.quantify.shares import Shares
from unbraid.quantify.study import Study
from unbraid.runtime.kernels import Array
from unbraid.runtime.parcels import Shared
from unbraid.tables.columns import numbers, with_columns
from unbraid.tables.groups import best_rows, group_numbers
from unbraid.tables.quantities import FRAGMENTS

# Columns that publishing needs, and that are not published.
OF_PROTEINS = ["Description", "Coverage", "observable", "Mixed.Contaminant"]
INTERNAL = ["entry", "precursor", "injection", "measured_mz", *OF_PROTEINS]


@dataclass(frozen=True)
class PrecursorRows(Shared):
    study: Study
    shares: Shares
    normalisation: Normalisation
    minutes: Array  # this and the next three have a value for each reported precursor
    of_precursors: pa.Table
    of_proteins: pa.Table
    protein: Array  # its column in `by_protein`, or -1
    by_protein: Array  # injections by protein groups

    def of_run(self, run: int) -> pa.Table:
        """Rows of PRECURSORS with quantities, and with the INTERNAL columns. `entry` counts in `study.rows`."""
        study = self.study
        weighed = study.weighed(run)
        wanted = study.reported.rows_of(weighed)
        accepted = weighed.take(wanted)
        rows = study.rows.of_run(study.runs[run], weighed, wanted)
        areas = study.areas(accepted)
        identified = numbers(accepted["identified"])
        entry = numbers(accepted["entry"])
        channel = study.reported.channel[numbers(accepted["entry"])]
        entry = np.searchsorted(study.rows.library_rows, entry)
        injection = run * study.channels + channel.clip(0)
        quantity = self.shares.quantities(areas).astype(np.float32)
        factor = np.ones(len(entry), np.float32)
        for own in np.unique(injection):
            factor[injection == own] = self.normalisation.factors(own, self.minutes[areas.entry[injection == own]])
        protein = self.protein[areas.entry]
        of_protein = np.zeros(len(entry), np.float32)
        has_protein = (protein >= 0) & (channel >= 0)
        of_protein[has_protein] = self.by_protein[injection[has_protein], protein[has_protein]]
        quantities = {
            "Precursor.Quantity": quantity,
            "Precursor.Normalised": quantity * factor,
            "Ms1.Area": np.nan_to_num(areas.area[:, FRAGMENTS:].sum(axis=1)).astype(np.float32),
            "PG.MaxLFQ": of_protein,
        }
        # Scripts expect doubles. Going through text keeps a float32's few digits, where a cast would invent more.
        columns = {name: pa.array(values).cast("string").cast("double") for name, values in quantities.items()}
        apex = numbers(accepted["time"]) / 60
        width = numbers(accepted["fwhm"]) / 60
        times = {"RT.Start": apex - width, "RT.Stop": apex + width, "FWHM": width}
        columns |= {name: values.astype(np.float64).round(5) for name, values in times.items()}
        columns |= {"Matched": (~identified).astype(np.int64)}
        columns |= {"Match.Q.Value": pa.array(numbers(accepted["match_q"]), mask=identified)}
        for name, source in (("Lib.Q.Value", "q"), ("Lib.PG.Q.Value", "protein_q"), ("Channel", "channel")):
            columns[name] = study.rows.entries[source].take(entry)
        channel_q = numbers(accepted["channel_q"]) if "channel_q" in accepted.column_names else np.nan * apex
        columns["Channel.Q.Value"] = pa.array(channel_q, mask=np.isnan(channel_q))
        for facts in (self.of_precursors, self.of_proteins):
            columns |= {name: facts[name].take(areas.entry) for name in facts.column_names}
        columns["Run.Failed"] = self.normalisation.failed[injection].astype(np.int64)
        columns |= {"entry": entry, "precursor": areas.entry, "injection": np.where(channel >= 0, injection, -1)}
        return with_columns(rows, columns | {"measured_mz": accepted["measured_mz"]})


def protein_rows(precursors: pa.Table, fdr: float) -> pa.Table:
    """The groups that pass study-wide. Those that pass in a run alone would pile up as runs are added."""
    rows = precursors.filter(is_reported_group(precursors, fdr)).filter(pc.field("injection") >= 0)
    keys = ["Protein.Group", "injection"]
    group = group_numbers(rows, keys)
    peptides = np.unique(group_numbers(rows, [*keys, "Stripped.Sequence"]), return_index=True)[1]
    best = rows.take(best_rows(group, -numbers(rows["PG.Q.Value"])))
    table = best.select(["Run", *PROTEIN, "PG.Q.Value", "Global.PG.Q.Value", "PG.MaxLFQ"])
    columns = {"N.Sequences": np.bincount(group[peptides]), "N.Precursors": np.bincount(group)}
    columns |= {name: best[name] for name in ("Channel", "Contaminant", "Mixed.Contaminant", "Description", "Coverage")}
    summed = np.bincount(group, numbers(rows["Precursor.Normalised"]) * (numbers(rows["In.Source"]) == 0))
    observable = np.nan_to_num(numbers(best["observable"]))
    ibaq = pa.array((summed / np.maximum(observable, 1)).astype(np.float32), mask=observable == 0)
    table = with_columns(table, columns | {"iBAQ": ibaq, "Run.Failed": best["Run.Failed"]})
    return table.take(pc.sort_indices(best, [(key, "ascending") for key in keys]))
