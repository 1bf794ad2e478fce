"""The table of what a simulated run holds, and the judging of results against it."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from unbraid.errors import InputError
from unbraid.formats.fasta import Protein
from unbraid.runtime.faults import pass_on_machine_fault
from unbraid.runtime.files import require_file
from unbraid.runtime.paths import takes_text_paths
from unbraid.simulate.beam import Conditions
from unbraid.simulate.proteome import as_text
from unbraid.simulate.sample import OXIDISED, PHOSPHO, Sample

LABELS = {"C": "C(UniMod:4)", "m": "M(UniMod:35)"}
JUDGED = ["Stripped.Sequence", "Modified.Sequence", "Precursor.Charge", "RT"]
TIME_TOLERANCE = 2.0  # widths at half height


class Verdict(NamedTuple):
    reported: int
    right: int  # distinct precursors of each run with the right sequence, modifications, charge and time
    false: int  # rows whose sequence does not elute at the reported time, in any form
    false_share: float
    findable: int  # precursors of one run whose peptide is in the FASTA


def truth_table(sample: Sample, proteins: Sequence[Protein], conditions: Conditions) -> pd.DataFrame:
    forms = pd.Series(as_text(sample.letters).astype(str))
    oxidised = (sample.letters == OXIDISED).any(axis=1)
    labels = [
        f"{form[: site + 1]}(UniMod:{record}){form[site + 1 :]}" if record else form
        for form, site, record in zip(forms, sample.site, sample.unimod, strict=True)
    ]
    kinds = {
        "foreign": sample.protein < 0,
        "phospho": sample.unimod == PHOSPHO,
        "modified": sample.unimod > 0,
        "semi": sample.semi,
        "oxidised": oxidised,
    }
    isomers = pd.DataFrame({"form": forms, "charge": sample.charge, "unimod": sample.unimod}).duplicated(keep=False)
    columns = {
        "Stripped.Sequence": forms.str.upper(),
        "Modified.Sequence": pd.Series(labels).str.translate(str.maketrans(LABELS)),
        "Precursor.Charge": sample.charge,
        "Precursor.Mz": sample.mz.round(6),
        "RT": (sample.time * conditions.seconds / 60).round(5),
        "FWHM": (sample.width * conditions.fwhm / 60).round(5),
        "IM": sample.mobility.round(5),
        "Ions": (sample.ions * conditions.load).round(2),
        "UniMod": sample.unimod,
        "Site": np.where(sample.unimod > 0, sample.site + 1, 0),
        "Shift": sample.shift,
        "Has.Isomer": isomers,
        "Fold.Change": sample.fold,
        "Protein": np.array([protein.name for protein in proteins] + [""])[sample.protein],
        "Kind": np.select(list(kinds.values()), list(kinds), "plain"),
    }
    return pd.DataFrame(columns)


@takes_text_paths
def judge(precursors: Path | pd.DataFrame, truth: Path, run: str | None = None) -> Verdict:
    """Judge a table of precursors (Parquet, TSV or in memory), or the rows of one of its runs. I counts as L."""
    found = precursors if isinstance(precursors, pd.DataFrame) else _read(precursors, ["Run", *JUDGED])
    found = found if run is None else found[found["Run"].astype(str) == run]
    real = _read(truth, [*JUDGED, "FWHM", "Kind"])
    pairs = _comparable(found).reset_index().merge(_comparable(real), on="sequence", suffixes=("", "_real"))
    pairs = pairs[(pairs["RT"] - pairs["RT_real"]).abs() <= TIME_TOLERANCE * pairs["FWHM"]]
    exact = pairs[(pairs["form"] == pairs["form_real"]) & (pairs["charge"] == pairs["charge_real"])]
    right = len(exact.drop_duplicates(["Run", "form", "charge"]))
    false = len(found) - pairs["index"].nunique()
    return Verdict(len(found), right, false, false / max(len(found), 1), int((real["Kind"] != "foreign").sum()))


def _comparable(table: pd.DataFrame) -> pd.DataFrame:
    return table.filter(["Run", "RT", "FWHM"]).assign(
        sequence=table["Stripped.Sequence"].astype(str).str.replace("I", "L"),
        form=table["Modified.Sequence"].astype(str).str.replace("I", "L"),
        charge=table["Precursor.Charge"],
    ).reset_index(drop=True)  # fmt: skip


def _read(path: Path, columns: list[str]) -> pd.DataFrame:
    require_file(path)
    try:
        table = pd.read_parquet(path) if path.suffix == ".parquet" else pd.read_csv(path, sep="\t", dtype={"Run": str})
        return table[columns]
    except (KeyError, ValueError, OSError) as error:
        pass_on_machine_fault(error)
        cause = f"it is not a table with the columns {', '.join(columns)}"
        raise InputError(path, cause, "Give the precursors of a run, and the truth.tsv of its simulation") from None
