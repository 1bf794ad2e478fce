"""The study's tables of mass shifts and of modified sites."""

from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.chemistry.modifications import ADDUCT_NAME, find_record
from unbraid.runtime.kernels import Array, gather_ranges, starts_of
from unbraid.statistics.fdr import mean_errors
from unbraid.tables.candidates import accessions
from unbraid.tables.columns import flat_column, list_column, numbers, text_bytes, with_columns
from unbraid.tables.groups import best_rows, group_numbers
from unbraid.tables.parquet import Metadata

COLUMNS = [
    "run", "sequence", "modified_sequence", "charge", "time", "mass_shift", "shift_site", "shift_name", "shift_unimod",
    "mod_sites", "mod_names", "mod_probabilities", "proteins", "protein_starts", "genes", "protein_group",
    "precursor_q", "pair", "row",
]  # fmt: skip
SAME_MARKER = 0.01  # Da between two measures of a shift, or of an ion
SAME_SHIFT = 0.004  # in Da, a few ppm of a peptide: unnamed shifts this close to the next are one row


def _residues(precursors: pa.Table, row: Array, site: Array) -> pa.Array:
    start = starts_of(numbers(pc.binary_length(precursors["sequence"])))
    return pa.array(text_bytes(precursors["sequence"])[start[row] + site - 1].view("S1")).cast(pa.string())


def _parents(precursors: pa.Table, shift: Array, *keys: str) -> Array:
    """For each row that of the same peptide without modifications, or -1. The best comes first."""
    length = pc.binary_length(precursors["sequence"])
    peptide = group_numbers(precursors.append_column("length", length), ["pair", "length", *keys])
    plain = np.flatnonzero((shift == 0) & (numbers(pc.list_value_length(precursors["mod_sites"])) == 0))[::-1]
    parent = np.full(len(shift), -1)
    parent[peptide[plain]] = plain
    return parent[peptide]


def _likeness(spectra: pa.ChunkedArray, rows: Array, parents: Array) -> Array:
    """The cosine of the roots of the intensities, ion by ion, whether an ion carries the shift or not."""
    start, own = flat_column(spectra.take(rows))
    other = flat_column(spectra.take(parents))[1]
    pair = np.arange(len(rows)).repeat(np.diff(start))
    product, *sums = (np.bincount(pair, values, len(rows)) for values in (np.sqrt(own * other), own, other))
    return product / np.sqrt(sums[0] * sums[1] + 1e-30)


def shifted_precursors(precursors: pa.Table, spectra: Callable[[], pa.ChunkedArray]) -> pa.Table:
    """What `shift_table` needs of one run's precursors. RT.Shift is from the unmodified peptide, in minutes.

    `spectra` reads the `fragment_intensity` of all the run's matches, in which the column `row` counts.
    """
    shift = numbers(precursors["mass_shift"])
    rows = np.flatnonzero(shift)
    time = np.append(numbers(precursors["time"]) / 60, np.nan)
    parent = _parents(precursors, shift, "charge")[rows]
    likeness = np.full(len(rows), np.nan)
    if (parent >= 0).any():
        match = numbers(precursors["row"])
        likeness[parent >= 0] = _likeness(spectra(), match[rows[parent >= 0]], match[parent[parent >= 0]])
    site = numbers(precursors["shift_site"])[rows]
    return pa.table(
        {
            "names": precursors["shift_name"].take(rows),
            "UniMod": precursors["shift_unimod"].take(rows),
            "Mass": shift[rows],
            "residue": _residues(precursors, rows, site),
            "RT.Shift": pa.array(time[rows] - time[_parents(precursors, shift)[rows]], from_pandas=True),
            "N.Terminal": site == 1,
            "C.Terminal": site == numbers(pc.binary_length(precursors["sequence"]))[rows],
            "Similarity": pa.array(likeness, from_pandas=True),
        }
    )


def _marker_ions(mass: float, markers: Sequence[Metadata]) -> str:
    """Those that at least half the runs show, of the runs that have enough spectra of the shift."""
    runs = [own["ions"] for own in markers if abs(own["mass"] - mass) < SAME_MARKER]
    ions = np.sort([mz for own in runs for mz in own])
    peaks = np.split(ions, np.flatnonzero(np.diff(ions) > SAME_MARKER) + 1) if len(ions) else []
    return " ".join(f"{np.median(peak):.4f}" for peak in peaks if 2 * len(peak) >= len(runs))


def shift_table(shifted: pa.Table, markers: Sequence[Metadata] = ()) -> pa.Table:
    """A row for each shift among the `shifted_precursors` of all runs, the commonest first.

    `markers` has the `marker_ions` of all runs.
    """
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
        ("N.Terminal", "sum"),
        ("C.Terminal", "sum"),
        ("Similarity", "mean"),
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
        "RT.Shift": pc.add(pc.round(shifts["RT.Shift_approximate_median"], 3), 0.0),  # no -0
        "Other.Names": shifts["Other.Names_max"],
        "N.Terminal": shifts["N.Terminal_sum"],
        "C.Terminal": shifts["C.Terminal_sum"],
        "Similarity": pc.round(shifts["Similarity_mean"], 3),
        "Marker.Ions": pa.array([_marker_ions(mass, markers) for mass in shifts["Mass_mean"].to_pylist()], pa.string()),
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
    table = table.filter(pc.invert(pc.starts_with(table["Modification"], ADDUCT_NAME)))
    probability = numbers(table["Probability"])
    keys = ["Run", "Protein", "Position", "Modification"]
    table = table.take(best_rows(group_numbers(table, keys), probability)).sort_by([(key, "ascending") for key in keys])
    rates = mean_errors(1 - numbers(table["Probability"]))
    names = pc.replace_substring_regex(table["Modification"], r" \| .*", "").combine_chunks()
    distinct = names.dictionary_encode()
    records = [find_record(name) if name[:1] not in "+-" else None for name in distinct.dictionary.to_pylist()]
    unimod = np.array([record.number if record else 0 for record in records], np.int32)[numbers(distinct.indices)]
    return with_columns(
        table, {"False.Localisation.Rate": rates.round(4), "Modification.Name": names, "UniMod": unimod}
    )
