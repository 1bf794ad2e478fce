"""The binary arrays of an mzML spectrum: what each holds, and decoding it."""

import logging
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from unbraid.errors import InputError
from unbraid.formats.runs.numpress import decode_counts, decode_linear, decode_logarithms
from unbraid.formats.runs.source import Source
from unbraid.formats.runs.xml_stream import unpack
from unbraid.runtime.kernels import Array, kernel

Terms = dict[str, dict[str, str]]  # the attributes of parameters, by accession; a user's parameter goes by its name
External = Callable[[str, int, int], Array]  # mzMLb's values, by dataset, offset and length

MZ_ARRAY = "MS:1000514"
INTENSITY_ARRAY = "MS:1000515"
NON_STANDARD_ARRAY = "MS:1000786"
ZLIB, UNCOMPRESSED, TRUNCATED, DELTA_PREDICTED, LINEAR_PREDICTED = (
    "MS:1000574", "MS:1000576", "MS:1003088", "MS:1003089", "MS:1003090",
)  # fmt: skip
DATASET = "MS:1002841"
OFFSET = "MS:1002842"
LENGTH = "MS:1002843"
NUMBER_TYPES = {"MS:1000521": "<f4", "MS:1000523": "<f8", "MS:1000519": "<i4", "MS:1000522": "<i8"}
NUMPRESS = {"MS:1002312": decode_linear, "MS:1002313": decode_counts, "MS:1002314": decode_logarithms}
NUMPRESS_THEN_ZLIB = {"MS:1002746": decode_linear, "MS:1002747": decode_counts, "MS:1002748": decode_logarithms}
# What an array holds: 1/K0, drift time, or a mobility whose unit or values must tell which.
INVERSE = "1/K0"
DRIFT = "drift time"
EITHER = "either"
QUADRUPOLE = "quadrupole"
OTHER_MOBILITY = "other mobility"
KINDS = {
    MZ_ARRAY: "mz", INTENSITY_ARRAY: "intensity", "MS:1003006": INVERSE, "MS:1003008": INVERSE, "MS:1003155": INVERSE,
    "MS:1002477": DRIFT, "MS:1003153": DRIFT, "MS:1003156": DRIFT, "MS:1002816": EITHER, "MS:1002893": EITHER,
    "MS:1003007": EITHER, "MS:1003154": EITHER, "MS:1003157": QUADRUPOLE, "MS:1003158": QUADRUPOLE,
}  # fmt: skip
KINDS_BY_NAME = {
    r"cross.?section|\bccs\b|faims|compensation": OTHER_MOBILITY,
    r"inverse|1 ?/ ?k|ook0|over.?k|inv.?k0|\biim\b": INVERSE,
    r"drift|arrival": DRIFT,
    r"mobilit|\b(ims?|tims|k0)\b": EITHER,
    r"quadrupole|sonar": QUADRUPOLE,
}
INVERSE_UNIT = "MS:1002814"
TIME_UNITS = {"UO:0000028", "UO:0000010", "UO:0000029"}
INVERSE_RANGE = (0.3, 2.5)  # the 1/K0 that a timsTOF can record; drift times in ms run to 10 or more
log = logging.getLogger(__name__)


def _kind(terms: Terms) -> str:
    """By its accession, or else by any name that it has; empty for an array that is of no use."""
    key = next((key for key in terms if key in KINDS), None)
    kind = KINDS.get(key or "", "")
    if not kind:
        texts = (f"{term.get('name', '')} {term.get('value', '')}" for key, term in terms.items() if key != DATASET)
        name = " ".join(texts).lower().replace("_", " ")
        kind = next((kind for pattern, kind in KINDS_BY_NAME.items() if re.search(pattern, name)), "")
    if kind in ("", DRIFT, EITHER):
        units = {term.get("unitAccession") for term in terms.values()}
        return INVERSE if INVERSE_UNIT in units else DRIFT if kind and units & TIME_UNITS else kind
    return kind


class StoredArray(NamedTuple):
    """What an array's terms say of it."""

    element: Element
    terms: Terms
    kind: str
    numpress: Callable[[bytes], Array] | None
    is_compressed: bool
    number_type: str | None
    prediction: str  # linear, delta or empty


def stored_array(element: Element, terms: Terms) -> StoredArray:
    names = " ".join(terms)  # early writers of mzMLb gave a prediction as a user's parameter
    linear = LINEAR_PREDICTED in terms or "linear prediction" in names
    delta = DELTA_PREDICTED in terms or "delta prediction" in names
    return StoredArray(
        element,
        terms,
        _kind(terms),
        next(filter(None, (NUMPRESS.get(key) or NUMPRESS_THEN_ZLIB.get(key) for key in terms)), None),
        bool(terms.keys() & {ZLIB, TRUNCATED, DELTA_PREDICTED, LINEAR_PREDICTED, *NUMPRESS_THEN_ZLIB}),
        next((NUMBER_TYPES[key] for key in terms if key in NUMBER_TYPES), None),
        "linear" if linear else "delta" if delta else "",
    )


@kernel
def _undo_prediction(values: Array, linear: bool) -> None:
    """Each value was stored as its miss of a guess from those before. Rounding must be the writer's, step by step."""
    for i in range(2, len(values)):
        if linear:
            values[i] = values[i] + (values[i - 1] + values[i - 1]) - values[i - 2] - values[1]
        else:
            values[i] = values[i] + values[i - 1] - values[0]


class ArrayReader:
    def __init__(self, source: Source, external: External | None) -> None:
        self._source = source
        self._external = external
        self._told: set[str] = set()

    @property
    def has_warned(self) -> bool:
        return bool(self._told)

    def read(self, arrays: Sequence[StoredArray], length: str | None) -> dict[str, Array]:
        """Those of mz, intensity and mobility (1/K0) that a spectrum has; `binned` where it has had drift times."""
        found: dict[str, Array] = {}
        for array in arrays:
            if array.kind in ("mz", "intensity", INVERSE, EITHER):
                values = found[array.kind] = self._decode(array)
                if (wanted := array.element.get("arrayLength") or length) and int(wanted) > len(values):
                    raise ValueError(f"an array holds {len(values)} of its {wanted} values")
        kinds = {array.kind for array in arrays}
        if INVERSE not in found and EITHER in found and self._is_inverse(found[EITHER]):
            found[INVERSE] = found[EITHER]
        if INVERSE in found:
            if QUADRUPOLE in kinds:
                cause = "it gives the bounds of a scanning quadrupole as arrays, as msconvert does for diagonal PASEF"
                raise InputError(self._source.path, cause, "Give the .d folder")
            found["mobility"] = found[INVERSE]
        elif kinds & {QUADRUPOLE, DRIFT, EITHER}:
            self._source.meet_bins(is_sonar=QUADRUPOLE in kinds)
            found["binned"] = np.empty(0)
        elif OTHER_MOBILITY in kinds:
            self._warn_once("its array of cross sections or voltages is not used, so it is analysed without mobility")
        return found

    def _is_inverse(self, values: Array) -> bool:
        """Once a spectrum has shown drift times, a later one with only short ones has them too."""
        known = values[values > 0]
        if self._source.binned or (len(known) and not INVERSE_RANGE[0] < known.min() <= known.max() < INVERSE_RANGE[1]):
            return False
        if len(known):
            self._warn_once("its mobility array has no unit, and is taken as 1/K0 from its values")
        return True

    def _warn_once(self, text: str) -> None:
        if text not in self._told and not self._source.start:
            log.warning("%s: %s", self._source.path, text)
        self._told.add(text)

    def _decode(self, array: StoredArray) -> Array:
        element, terms, _, decode, compressed, number_type, prediction = array
        if DATASET in terms:
            values = self._from_dataset(element, terms, decode)
        elif not (text := element.findtext("binary")) or text.isspace():
            return np.empty(0)
        else:
            if not (decode or (number_type and (compressed or UNCOMPRESSED in terms))):
                names = ", ".join(term.get("name", key) for key, term in terms.items())
                cause = f"the encoding of an array is not known ({names})"
                raise InputError(self._source.path, cause, "Convert with zlib or none")
            data = unpack(text, compressed)
            values = np.empty(0) if not data else decode(data) if decode else np.frombuffer(data, number_type)
        if prediction:
            values = values.astype(np.float32 if values.itemsize == 4 else np.float64)
            _undo_prediction(values, prediction == "linear")
        return values

    def _from_dataset(self, element: Element, terms: Terms, decode: Callable[[bytes], Array] | None) -> Array:
        if self._external is None:
            raise InputError(self._source.path, "its peaks lie in an mzMLb file, and not in it", "Give that file")
        name = terms[DATASET].get("value", "")
        offset, length = (int(terms.get(key, {}).get("value", "0")) for key in (OFFSET, LENGTH))
        if decode:
            data = self._external(name, offset, int(element.get("encodedLength") or 0) or length).tobytes()
            return decode(data) if data else np.empty(0)
        if (values := self._external(name, offset, length)).dtype.kind not in "iuf":
            raise ValueError(f"the dataset '{name}' holds no numbers")
        return values
