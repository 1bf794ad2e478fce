"""The long CSV that MSstats takes, with one feature for each precursor."""

import io

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from unbraid.formats.design.samplesheet import RunInput
from unbraid.tables.columns import whole
from unbraid.tables.tsv import inert_text


def msstats_lines(precursors: pa.Table, run: str, design: RunInput | None, *, header: bool) -> bytes:
    """Intensities are not normalised, as MSstats does that. The sample is the biological replicate, since MSstats
    takes a replicate's label that recurs in several conditions for a repeated measurement of one subject."""
    rows = precursors.filter((pc.field("Precursor.Quantity") > 0) & (pc.field("Protein.Group") != ""))
    same = {
        "FragmentIon": "NA",
        "ProductCharge": "NA",
        "IsotopeLabelType": "L",
        "Condition": (design and design.condition) or "unknown",
        "BioReplicate": (design and design.sample) or run,
        "Run": run,
        "Fraction": (design and design.fraction) or "1",
    }
    columns = {
        "ProteinName": inert_text(whole(rows["Protein.Group"])),
        "PeptideSequence": rows["Modified.Sequence"],
        "PrecursorCharge": rows["Precursor.Charge"],
        **{name: pa.repeat(inert_text(pa.array([value]))[0], len(rows)) for name, value in same.items()},
        "Intensity": rows["Precursor.Quantity"],
    }
    pyarrow.csv.write_csv(pa.table(columns), text := io.BytesIO(), pyarrow.csv.WriteOptions(include_header=header))
    return text.getvalue()
