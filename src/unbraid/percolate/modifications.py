"""The study's tables of mass shifts and of modified sites."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.runtime.kernels import gather_ranges, starts_of
from unbraid.statistics.fdr import mean_errors
from unbraid.tables.candidates import accessions
from unbraid.tables.columns import flat_column, list_column, numbers, text_bytes, with_columns
from unbraid.tables.groups import best_rows, group_numbers

COLUMNS = [
    "run", "sequence", "modified_sequence", "charge", "time", "mass_shift", "shift_site", "shift_name", "shift_unimod",
    "mod_sites", "mod_names", "mod_probabilities", "proteins", "protein_starts", "genes", "protein_group",
    "precursor_q",
]  # fmt: skip
SAME_SHIFT = 0.004  # in Da, a few ppm of a peptide: unnamed shifts this close to the next are one row


def _residues(precursors: pa.Table, row: np.ndarray, site: np.ndarray) -> pa.Array:
    start = starts_of(numbers(pc.binary_length(precursors["sequence"])))
    return pa.array(text_bytes(precursors["sequence"])[start[row] + site - 1].view("S1")).cast(pa.string())


def shifted_precursors(precursors: pa.Table) -> pa.Table:
    """What `shift_table` needs of one run's precursors. RT.Shift is from the unmodified peptide, in minutes."""
    shift = numbers(precursors["mass_shift"])
    time = numbers(precursors["time"]) / 60
    peptide = group_numbers(precursors, ["sequence"])
    plain_time = np.full(len(shift), np.nan)
    plain = (shift == 0) & (numbers(pc.list_value_length(precursors["mod_sites"])) == 0)
    plain_time[peptide[plain][::-1]] = time[plain][::-1]
    rows = np.flatnonzero(shift)
    return pa.table(
        {
            "names": precursors["shift_name"].take(rows),
            "UniMod": precursors["shift_unimod"].take(rows),
            "Mass": shift[rows],
            "residue": _residues(precursors, rows, numbers(precursors["shift_site"])[rows]),
            "RT.Shift": pa.array(time[rows] - plain_time[peptide[rows]], from_pandas=True),
        }
    )


def shift_table(shifted: pa.Table) -> pa.Table:
    """A row for each shift among the `shifted_precursors` of all runs, the commonest first."""
    table = shifted.sort_by("Mass").combine_chunks()
    names = table["names"]
    shift = numbers(table["Mass"])
    unnamed = numbers(pc.match_substring_regex(names, r"^([+-][\d.]+)?$"))
    cluster = np.cumsum(np.diff(shift, prepend=-np.inf) > SAME_SHIFT)
    table = with_columns(
        table,
        {
            "Name": pc.if_else(unnamed, "", pc.replace_substring_regex(names, r" \| .*", "")),
            "cluster": np.where(unnamed, cluster, np.rint(shift)),
            "Other.Names": pc.replace_substring_regex(names, r"^[^|]*(\| )?", ""),
        },
    )
    keys = ["Name", "cluster"]
    sums = [
        ("Other.Names", "max"),
        ("UniMod", "max"),
        ("Mass", "mean"),
        ("Mass", "count"),
        ("RT.Shift", "approximate_median"),
    ]
    shifts = table.group_by(keys, use_threads=False).aggregate(sums)
    by_residue = (
        table.append_column("shift", pa.array(group_numbers(table, keys)))
        .group_by(["shift", "residue"], use_threads=False)
        .aggregate([("Mass", "count")])
    )
    by_residue = by_residue.sort_by([("shift", "ascending"), ("Mass_count", "descending"), ("residue", "ascending")])
    order = group_numbers(pa.concat_tables([table.select(keys), shifts.select(keys)]), keys)[table.num_rows :]
    texts = pc.binary_join_element_wise(
        by_residue["residue"], by_residue["Mass_count"].cast(pa.string()), ":"
    ).combine_chunks()
    residues = pc.binary_join(list_column(starts_of(np.bincount(numbers(by_residue["shift"]))), texts), " ").take(order)
    columns = {
        "Name": shifts["Name"],
        "UniMod": shifts["UniMod_max"],
        "Mass": numbers(shifts["Mass_mean"]).round(4),
        "Count": shifts["Mass_count"],
    }
    columns |= {
        "Residues": residues,
        "RT.Shift": pc.round(shifts["RT.Shift_approximate_median"], 3),
        "Other.Names": shifts["Other.Names_max"],
    }
    return pa.table(columns).sort_by([("Count", "descending"), ("Mass", "ascending"), ("Name", "ascending")])


def site_table(precursors: pa.Table) -> pa.Table:
    """Of one run: a row for each protein, position and modification, from the precursor that places it best."""
    mod_start, site = flat_column(precursors["mod_sites"])
    protein_start, offset = flat_column(precursors["protein_starts"])
    owner = np.repeat(np.arange(precursors.num_rows), np.diff(mod_start))
    counts = np.diff(protein_start)[owner]
    mod = np.repeat(np.arange(len(site)), counts)
    row = np.repeat(owner, counts)
    protein = gather_ranges(protein_start[owner], counts)
    probability = flat_column(precursors["mod_probabilities"])[1][mod].astype(np.float64).round(4)
    table = pa.table(
        {
            "Run": precursors["run"].take(row),
            "Protein": accessions(pc.list_flatten(precursors["proteins"]).take(protein)),
            "Gene": pc.list_flatten(precursors["genes"]).take(protein),
            "Position": offset[protein] + site[mod],
            "Residue": _residues(precursors, row, site[mod]),
            "Modification": pc.list_flatten(precursors["mod_names"]).take(mod),
            "Probability": probability,
            "Protein.Group": precursors["protein_group"].take(row),
            "Modified.Sequence": precursors["modified_sequence"].take(row),
            "Q.Value": precursors["precursor_q"].take(row),
        }
    )
    keys = ["Run", "Protein", "Position", "Modification"]
    table = table.take(best_rows(group_numbers(table, keys), probability)).sort_by([(key, "ascending") for key in keys])
    rates = mean_errors(1 - numbers(table["Probability"]))
    return table.append_column("False.Localisation.Rate", pa.array(rates.round(4)))
