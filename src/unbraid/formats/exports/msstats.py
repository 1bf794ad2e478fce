"""The long CSV that MSstats takes, with one feature for each precursor."""

import io

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from unbraid.formats.design.contrasts import Injection
from unbraid.tables.columns import whole
from unbraid.tables.tsv import inert_text


def msstats_lines(precursors: pa.Table, injection: Injection, *, header: bool) -> bytes:
    """Intensities are not normalised, as MSstats does that. The biological replicate is the pair, or else the sample,
    since MSstats takes a label that recurs in several conditions for a repeated measurement of one subject. A channel
    is a run of its own, since MSstats would take a heavy one for a reference standard."""
    rows = precursors.filter((pc.field("Precursor.Quantity") > 0) & (pc.field("Protein.Group") != ""))
    same = {
        "FragmentIon": "NA",
        "ProductCharge": "NA",
        "IsotopeLabelType": "L",
        "Condition": injection.condition or "unknown",
        "BioReplicate": injection.pair or injection.sample or injection.name,
        "Run": injection.name,
        "Fraction": injection.fraction or "1",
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
