"""The text form of HUPO-PSI's mzSpecLib 1.0."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.chemistry.masses import PROTON
from unbraid.formats.libraries import peptidoforms
from unbraid.formats.libraries.entries import is_completed, predicted_fragments, protein_links
from unbraid.runtime.files import written_whole
from unbraid.tables.columns import flat_column, joined, joined_by_owner, numbers, whole
from unbraid.tables.tsv import cell_text

HEAD = "<mzSpecLib>\nMS:1003186|library format version=1.0\nMS:1003188|library name=unbraid library\n"


def _peaks(entries: pa.Table) -> tuple[pa.Array, pa.Array]:
    """The lines of each entry's peaks, and the names of those that are predicted."""
    start, mz = flat_column(entries["fragment_mz"])
    owner = np.repeat(np.arange(len(entries)), np.diff(start))
    order = np.lexsort((mz, owner))
    names = ("intensity", "y", "number", "charge", "loss")
    intensity, y, number, charge, loss = (whole(entries[f"fragment_{name}"]).flatten().take(order) for name in names)
    ions = joined(
        pc.if_else(y, "y", "b"), number,
        pc.if_else(pc.equal(loss, ""), "", joined("-", cell_text(loss))),
        pc.if_else(pc.greater(charge, 1), joined("^", charge), ""),
    )  # fmt: skip
    lines = joined(mz[order].round(6), "\t", intensity, "\t", ions, "\n")
    is_predicted = predicted_fragments(entries)[order]
    predicted = joined_by_owner(owner[is_predicted], ions.filter(is_predicted), len(entries), ",")
    return joined_by_owner(owner, lines, len(entries)), predicted


def write_mzspeclib(path: Path, entries: pa.Table) -> None:
    mods = peptidoforms.modifications_of(entries)
    mobility = numbers(entries["mobility"]).round(6)
    proforma = peptidoforms.spelled(entries["sequence"], mods, "[UNIMOD:{}]", termini=("-", "-"))
    ion = joined(proforma, "/", entries["charge"])
    owner, accession = protein_links(entries)
    group = np.arange(len(owner)) - np.searchsorted(owner, owner) + 1
    proteins = joined("[", group, "]MS:1000885|protein accession=", cell_text(accession), "\n")
    mass = (numbers(entries["mz"]) - PROTON) * numbers(entries["charge"])
    completed = is_completed(entries)
    peaks, predicted = _peaks(entries)
    named = "[2]MS:1003275|other attribute name=predicted fragments\n[2]MS:1003276|other attribute value="
    spectra = joined(
        "<Spectrum=", np.arange(len(entries)) + 1, ">\nMS:1003061|library spectrum name=", ion,
        "\nMS:1003208|experimental precursor monoisotopic m/z=", numbers(entries["mz"]).round(6),
        "\nMS:1000041|charge state=", entries["charge"],
        "\nMS:1003072|spectrum origin type=",
        pc.if_else(completed, "MS:1003074|predicted spectrum", "MS:1003073|observed spectrum"),
        "\nMS:1003065|spectrum aggregation type=MS:1003067|consensus spectrum",
        "\nMS:1003070|number of replicate spectra used=", entries["runs"],
        "\n[1]MS:1000894|retention time=", numbers(entries["retention"]).round(5),
        "\n[1]UO:0000000|unit=UO:0000031|minute\n",
        pc.if_else(mobility > 0, joined("MS:1002815|inverse reduced ion mobility=", mobility, "\n"), ""),
        pc.if_else(completed, joined(named, predicted, "\n"), ""),
        "MS:1003059|number of peaks=", pc.list_value_length(entries["fragment_mz"]),
        "\n<Analyte=1>\nMS:1003270|proforma peptidoform ion notation=", ion,
        "\nMS:1000888|stripped peptide sequence=", entries["sequence"],
        "\nMS:1001117|theoretical neutral mass=", mass.round(6), "\n",
        joined_by_owner(owner, proteins, len(entries)), "<Peaks>\n", peaks, "\n",
    )  # fmt: skip
    with written_whole(path) as partial:
        partial.write_bytes("".join([HEAD, *spectra.to_pylist()]).encode())
