"""Peak annotations as mzPAF, NIST, SpectraST, Prosit and OpenSWATH write them: y7, b5^2/0.01, y9-H2O^2, y4++."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.chemistry.fragments import NEUTRAL_LOSSES
from unbraid.runtime.kernels import Array
from unbraid.tables.columns import numbers

ION = re.compile(r"(?:1@)?([by])([0-9]{1,3})(?:-([A-Z0-9.]+))?(?:\^([1-9])|\+([1-9])|(\+{1,4}))?(?:-([A-Z0-9.]+))?\)?")
# Nominal masses, and the other orders in which formulas are written.
LOSS_NAMES = {str(round(mass)): name for name, mass in NEUTRAL_LOSSES.items()}
LOSS_NAMES |= {name: name for name in NEUTRAL_LOSSES}
LOSS_NAMES |= {"H2O1": "H2O", "H3N1": "NH3", "H3N": "NH3", "H3O4P1": "H3PO4", "H3O4P": "H3PO4", "CH4OS": "CH4SO"}


def _ion(text: str) -> tuple[bool, int, int, str]:
    found = ION.fullmatch(text)
    lost = found and (found[3] or found[7])
    if not found or (lost and lost.partition(".")[0] not in LOSS_NAMES):
        return False, 0, 1, ""
    charge = int(found[4] or found[5] or len(found[6] or "+"))
    return found[1] == "y", min(int(found[2]), 127), charge, LOSS_NAMES[lost.partition(".")[0]] if lost else ""


def read_annotations(texts: pa.Array) -> tuple[Array, Array, Array, pa.Array]:
    """Whether each peak is a y ion, its number, its charge and its loss, by its first annotation.

    The number is 0 for any other peak: an isotope, another series, or an ion with an unusual loss.
    """
    encoded = texts.cast(pa.string()).fill_null("").dictionary_encode()
    first = pc.replace_substring_regex(encoded.dictionary, r"""^[\s"']*([^\s"',;/*]*).*$""", r"\1").dictionary_encode()
    ions = [_ion(text) for text in first.dictionary.to_pylist()]
    which = numbers(first.indices)[numbers(encoded.indices)]
    y, number, charge = np.array([ion[:3] for ion in ions], np.int64).reshape(-1, 3)[which].T
    return y > 0, number, charge, pa.array([ion[3] for ion in ions], pa.string()).take(which)
