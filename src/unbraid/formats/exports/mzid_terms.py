"""The vocabulary terms of mzIdentML, as XML."""

from html import escape

import pyarrow as pa

from unbraid.chemistry.modifications import name_of
from unbraid.runtime.kernels import Array
from unbraid.tables.columns import joined

MINUTES = ' unitCvRef="UO" unitAccession="UO:0000031" unitName="minute"'
PPM = ' unitCvRef="UO" unitAccession="UO:0000169" unitName="parts per million"'
DALTONS = ' unitCvRef="UO" unitAccession="UO:0000221" unitName="dalton"'
COUNT = ' unitCvRef="UO" unitAccession="UO:0000189" unitName="count unit"'
MOBILITY = ' unitCvRef="PSI-MS" unitAccession="MS:1002814" unitName="volt-second per square centimeter"'


def term(number: int, name: str, value: object = None, unit: str = "") -> str:
    rest = "" if value is None else f' value="{value}"{unit}'
    return f'<cvParam cvRef="PSI-MS" accession="MS:{number}" name="{name}"{rest}/>'


def valued(number: int, name: str, values: pa.ChunkedArray | Array, unit: str = "") -> pa.Array:
    return joined(term(number, name)[:-2] + ' value="', values, f'"{unit}/>')


def modification_term(record: int) -> str:
    if not record:
        return term(1001460, "unknown modification")
    return f'<cvParam cvRef="UNIMOD" accession="UNIMOD:{record}" name="{escape(name_of(record))}"/>'
