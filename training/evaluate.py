"""Print the predictors' errors on the held-out peptides, beside those of MS2PIP and DeepLC on the same ones.

python training/evaluate.py EXAMPLES

"Adapted" models have learned from 3,000 other peptides of the same source, as they would from a run.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from train import heights_of, mz_and_mobility, sequences_of

from unbraid.models.charges import charge_classes
from unbraid.models.intensities import adapt_intensities, cosines, predict_heights
from unbraid.models.predictors import shipped_models
from unbraid.models.retention import adapt_retention
from unbraid.models.summed import MOBILITY_UNIT, corrected_predictions, usual_log_mobility
from unbraid.runtime.kernels import Array
from unbraid.statistics.curves import fit_curve

TAUGHT = 3000


def split(path: Path) -> list[tuple[str, pd.DataFrame, pd.DataFrame]]:
    """For each measured source, peptides to adapt to and held-out ones that the peer predicted."""
    by_source = ((source, rows, rows[rows["peer"].notna()]) for source, rows in pd.read_parquet(path).groupby("source"))
    return [
        (source, rows[~rows["held_out"]].sample(TAUGHT, random_state=0), judged)
        for source, rows, judged in by_source
        if len(judged)
    ]


def retention_error(predicted: Array, measured: Array) -> float:
    """The median error after a smooth calibration, as a percentage of the range that holds 95% of the peptides."""
    error = fit_curve(predicted, measured, most_knots=6)(predicted) - measured
    return 100 * float(np.median(np.abs(error)) / np.ptp(np.quantile(measured, [0.025, 0.975])))


def main(folder: Path) -> None:
    models = shipped_models()
    print("Median cosine of the roots of intensities\n| Source | Peptides | Shipped | Adapted | MS2PIP |")
    for source, taught, judged in split(folder / "spectra.parquet"):
        sequences = sequences_of(judged)
        heights = heights_of(judged)
        adapted = adapt_intensities(models.intensities, sequences_of(taught), heights_of(taught))
        ours = [np.median(cosines(model, sequences, heights)) for model in (models.intensities, adapted)]
        covered = (predict_heights(adapted, sequences) > 0) & (heights >= 0)
        peer = heights_of(judged, "peer") * covered
        seen = heights * covered
        product, *squares = (
            np.add.reduceat(part, sequences.slot_start[:-1]) for part in (peer * seen, peer**2, seen**2)
        )
        figures = [*ours, np.median(product / np.sqrt(squares[0] * squares[1] + 1e-30))]
        print(f"| {source} | {len(judged)} |", *(f"{value:.3f} |" for value in figures))

    print("\nMedian error of retention, in % of the gradient\n| Source | Peptides | Shipped | Adapted | DeepLC |")
    for source, taught, judged in split(folder / "retention.parquet"):
        time = taught["irt"].to_numpy(float)
        sequences = sequences_of(judged, 0)
        adapted = adapt_retention(models.retention, sequences_of(taught, 0), time, np.zeros(TAUGHT, np.int64))
        predictions = [
            *(corrected_predictions(model, sequences) for model in (models.retention, adapted)),
            judged["peer"],
        ]
        figures = [retention_error(np.asarray(own, float), judged["irt"].to_numpy(float)) for own in predictions]
        print(f"| {source} | {len(judged)} |", *(f"{value:.2f} |" for value in figures))

    print("\n| Charge | Peptides | Median error of mobility, % | With m/z alone | Share that the charge is given |")
    for charge, judged in pd.read_parquet(folder / "cross_sections.parquet").query("held_out").groupby("charge"):
        sequences = sequences_of(judged)
        mz, mobility = mz_and_mobility(judged, sequences)
        ours = MOBILITY_UNIT * corrected_predictions(models.mobility, sequences) + usual_log_mobility(
            mz, sequences.charge
        )
        errors = [
            100 * np.median(np.abs(np.log(mobility) - own)) for own in (ours, fit_curve(mz, np.log(mobility))(mz))
        ]
        share = models.charge_share[0, charge_classes(sequences), min(charge, models.charge_share.shape[2] - 1)].mean()
        print(f"| {charge} | {len(judged)} | {errors[0]:.2f} | {errors[1]:.2f} | {share:.2f} |")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
