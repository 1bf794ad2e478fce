"""Gather the examples that the shipped predictors learn from, as three Parquet files.

    python training/examples.py MEASURED OUT --leave-out POOL.parquet

MEASURED holds spectra.parquet and retention.parquet; docs/predictors.md gives their sources. Measured libraries hold
few peptides that are not tryptic, and no weak ions, so MS2PIP and DeepLC label further peptides of IM2Deep's table.
This script alone needs those three packages.
"""

import argparse
import zlib
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

HELD_OUT_ONE_IN = 20
HELD_OUT_FOR_PEERS = 3000
LABELLED_BY_MS2PIP = 90_000
LABELLED_BY_DEEPLC = 80_000
SHORTEST = 6
LONGEST = 45
UNIMOD = {"Acetyl": 1, "Carbamidomethyl": 4, "Phospho": 21, "Oxidation": 35}
KNOWN = r"(?:\(UniMod:1\))?(?:[ACDEFGHIKLMNPQRSTVWY]|C\(UniMod:4\)|M\(UniMod:35\)|[STY]\(UniMod:21\))+"
MS2PIP_FLOOR = 0.001  # it predicts log2 of a share of the total signal plus this


def usable(table: pd.DataFrame, left_out: set[str]) -> pd.DataFrame:
    """Rows with known modifications only. All forms of a sequence are held out together, whatever their source."""
    table = table[table["peptide"].str.fullmatch(KNOWN)]
    sequence = table["peptide"].str.replace(r"\(.*?\)", "", regex=True)
    key = sequence.str.replace("I", "L")
    held_out = key.map(lambda text: zlib.crc32(text.encode()) % HELD_OUT_ONE_IN == 0)
    table = table.assign(sequence=sequence, held_out=held_out)
    return table[sequence.str.len().between(SHORTEST, LONGEST) & ~key.isin(left_out)].reset_index(drop=True)


def cross_sections() -> pd.DataFrame:
    package = find_spec("im2deep")
    assert package and package.origin, "im2deep is not installed"
    table = pd.read_csv(Path(package.origin).parent / "reference_data" / "reference_ccs.csv.gz")
    peptide, charge = (table["peptidoform"].str.split("/").str[part] for part in (0, 1))
    for name, number in UNIMOD.items():
        peptide = peptide.str.replace(f"[{name}]", f"(UniMod:{number})")
    return pd.DataFrame({"peptide": peptide.str.replace(")-", ")"), "charge": charge.astype(int), "ccs": table["CCS"]})


def proforma(table: pd.DataFrame) -> list[str]:
    peptide = table["peptide"].str.replace("(UniMod:1)", "(UniMod:1)-")
    for name, number in UNIMOD.items():
        peptide = peptide.str.replace(f"(UniMod:{number})", f"[{name}]")
    return list(peptide + "/" + (table["charge"].astype(str) if "charge" in table else "2"))


def by_bond(sequence: str, ions: list[str], intensities: list[float]) -> np.ndarray:
    """b, y, b2+ and y2+ for each bond in turn, as the candidates table orders them."""
    heights = np.zeros((len(sequence) - 1, 4), np.float32)
    for ion, intensity in zip(ions, intensities, strict=True):
        size, charge = ion[1:].split("+", 1)
        if charge in ("1", "2") and 0 < int(size) < len(sequence):
            bond = int(size) - 1 if ion[0] == "b" else len(sequence) - 1 - int(size)
            heights[bond, (ion[0] == "y") + 2 * (charge == "2")] = intensity
    return heights.ravel()


def ms2pip_spectra(table: pd.DataFrame) -> list[np.ndarray]:
    import ms2pip
    from psm_utils import PSM, PSMList

    psms = [PSM(peptidoform=text, spectrum_id=row) for row, text in enumerate(proforma(table))]
    results = ms2pip.predict_batch(PSMList(psm_list=psms), model="HCDch2", processes=1)
    spectra = []
    for result in sorted(results, key=lambda result: result.psm_index):
        series = result.predicted_intensity
        logs = np.column_stack([series["b"], series["y"][::-1], series["b2"], series["y2"][::-1]])
        spectra.append(np.maximum(2**logs - MS2PIP_FLOOR, 0).astype(np.float32).ravel())
    return spectra


def deeplc_retention(table: pd.DataFrame) -> np.ndarray:
    import deeplc

    return deeplc.predict(proforma(table))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measured", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--leave-out", type=Path, required=True, help="Parquet whose `sequence`s are never used")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    left_out = set(pd.read_parquet(arguments.leave_out)["sequence"].str.replace("I", "L"))

    observed = usable(cross_sections(), left_out)
    observed.to_parquet(arguments.out / "cross_sections.parquet")
    trainable = observed[~observed["held_out"]].drop(columns="ccs")

    spectra = usable(pd.read_parquet(arguments.measured / "spectra.parquet"), left_out)
    spectra["heights"] = list(map(by_bond, spectra["sequence"], spectra.pop("ions"), spectra.pop("intensities")))
    for_peer = spectra[spectra["held_out"]].sample(HELD_OUT_FOR_PEERS, random_state=0)
    spectra["peer"] = pd.Series(ms2pip_spectra(for_peer), for_peer.index)
    labelled = trainable.sample(LABELLED_BY_MS2PIP, random_state=1).assign(source="ms2pip")
    labelled["heights"] = ms2pip_spectra(labelled)
    pd.concat([spectra, labelled], ignore_index=True).to_parquet(arguments.out / "spectra.parquet")

    retention = usable(pd.read_parquet(arguments.measured / "retention.parquet"), left_out)
    for_peer = retention[retention["held_out"]].sample(HELD_OUT_FOR_PEERS, random_state=0)
    retention["peer"] = pd.Series(deeplc_retention(for_peer), for_peer.index)
    labelled = trainable.drop_duplicates("peptide").sample(LABELLED_BY_DEEPLC, random_state=2)
    labelled = labelled.assign(source="deeplc", irt=deeplc_retention(labelled)).drop(columns="charge")
    pd.concat([retention, labelled], ignore_index=True).to_parquet(arguments.out / "retention.parquet")


if __name__ == "__main__":
    main()
