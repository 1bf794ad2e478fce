"""The MS1 peaks of the real ddaPASEF run, beside those of a simulated diaPASEF run.

    python benchmarks/real_peaks.py REAL_RESULTS SIMULATED_RESULTS

Each is the folder of `unbraid run` on one run, with its `work`.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from unbraid.chemistry.masses import ISOTOPE_SPACING
from unbraid.models.stored import read_signal_model
from unbraid.raw.profiles import PROFILE_REACH, STEPS_PER_DEVIATION
from unbraid.statistics.robust import FWHM_TO_DEVIATION
from unbraid.tables.features import FeatureFile
from unbraid.tables.store import RunStore

END_SECONDS = 12  # precursors this near an end of the run are left out
SAME_PPM = 15
SAME_SECONDS = 15
SAME_MOBILITY = 0.03
OF_DDA_ALONE = "Identified precursors", "With their feature", "The others"  # in DIA, many have no MS1 peak


def _verdict(features: pd.DataFrame, mz: float, time: float, mobility: float, charge: int) -> str:
    is_near = (features["time"] - time).abs() <= SAME_SECONDS
    near = features[is_near & ((features["mobility"] - mobility).abs() <= SAME_MOBILITY)]

    def charges(isotope: int) -> set[int]:
        wanted = mz + isotope * ISOTOPE_SPACING / charge
        return set(near["charge"][(near["mz"] / wanted - 1).abs() < 1e-6 * SAME_PPM])

    if charges(0):
        return "right" if charge in charges(0) else "no charge, or another"
    return "wrong isotope" if any(charge in charges(isotope) for isotope in (-2, -1, 1, 2)) else "no feature"


def _figures(results: Path) -> dict[str, str]:
    (work,) = (results / "work" / "runs").iterdir()
    store = RunStore(work / "store.parquet")
    model = read_signal_model(work / "model.parquet", store)
    features = FeatureFile(work / "features.parquet", store).precursors().drop_columns("chromatogram").to_pandas()
    psms = pd.read_parquet(results / "psms.parquet").query("psm_q <= 0.01 and precursor_q <= 0.01 and not decoy")
    psms = psms.sort_values("score", ascending=False).drop_duplicates(["modified_sequence", "charge"])
    psms = psms[psms["time"].between(store.times.min() + END_SECONDS, store.times.max() - END_SECONDS)]
    places = psms[["theoretical_mz", "time", "mobility", "charge"]].itertuples(index=False)
    verdicts = pd.Series([_verdict(features, *place) for place in places]).value_counts()
    two_deviations = STEPS_PER_DEVIATION * (PROFILE_REACH + np.array([-2, 2]))
    offsets = model.precursor_calibration.offset, model.fragment_calibration.offset
    return {
        "Points in an MS1 frame": f"{np.median(store.scans(store.lanes_of('ms1')[0], 'peak_count')):,.0f}",
        "Precursor features a minute": f"{60 * len(features) / np.ptp(store.times):,.0f}",
        "Scatter of an MS1 point, ppm": f"{model.shape.ms1_ppm:.1f}",
        "Mass offset of precursors and of fragments, ppm": "{:+.1f}, {:+.1f}".format(*offsets),
        "Width at half height in 1/K0": f"{model.shape.mobility / FWHM_TO_DEVIATION:.1%}",
        "Height two deviations before and after the apex": "{:.2f}, {:.2f}".format(*model.profile[two_deviations]),
        "Identified precursors": f"{len(psms):,}",
        "With their feature": f"{verdicts['right'] / len(psms):.1%}",
        "The others": "; ".join(f"{count} {verdict}" for verdict, count in verdicts.drop("right").items()),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("real", type=Path)
    parser.add_argument("simulated", type=Path)
    given = parser.parse_args()
    real = _figures(given.real)
    simulated = _figures(given.simulated)
    print("| | Real | Simulated |\n|---|---|---|")
    for name in real:
        print(f"| {name} | {real[name]} | {'' if name in OF_DDA_ALONE else simulated[name]} |")


if __name__ == "__main__":
    main()
