"""How one run records an ion. It is learned once, and every measurement in the run then goes by it."""

import logging
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from unbraid.models.mass_error import Calibration
from unbraid.models.mass_jumps import jump_warnings
from unbraid.models.peak_widths import PeakWidths, measure_widths
from unbraid.raw.profiles import usual_profile
from unbraid.raw.shape import TRAP_PPM, PeakShape
from unbraid.runtime.kernels import Array
from unbraid.tables.store import RunStore

LARGEST_USUAL_PPM = 10.0  # an instrument that is further off than this is due for calibration
log = logging.getLogger(__name__)


class SignalModel(NamedTuple):
    shape: PeakShape
    precursor_calibration: Calibration
    fragment_calibration: Calibration
    widths: PeakWidths
    profile: Array  # of the usual peak
    ion_rarity: Array  # what a fit weighs, by `chance_bin`; empty until it is learned

    @staticmethod
    def of(
        store: RunStore, precursors: pa.Table, shape: PeakShape, calibrations: tuple[Calibration, Calibration]
    ) -> "SignalModel":
        """From the run's precursor features, and the calibrations of precursors and of fragments."""
        widths = measure_widths(precursors, store, shape)
        return SignalModel(
            shape, *calibrations, widths, usual_profile(precursors, store, shape, widths.at), np.empty(0)
        )


def log_calibration(store: RunStore, model: SignalModel) -> None:
    fitted = [
        f"{kind} at {own.offset:+.1f} ± {own.spread:.1f} ppm"
        for kind, own in (("precursors", model.precursor_calibration), ("fragments", model.fragment_calibration))
        if own.is_fitted
    ]
    if fitted:
        log.info("%s: calibrated %s", store.run, " and ".join(fitted))
    for warning in _calibration_warnings(store, model):
        log.warning("%s: %s", store.run, warning)


def _calibration_warnings(store: RunStore, model: SignalModel) -> list[str]:
    calibrations = {"precursors": model.precursor_calibration} if store.lanes_of("ms1") else {}
    if store.lanes_of("dia") or model.fragment_calibration.is_fitted:
        calibrations["fragments"] = model.fragment_calibration
    warnings = []
    usual = {kind: own.spread if own.spread > TRAP_PPM else LARGEST_USUAL_PPM for kind, own in calibrations.items()}
    if far := [(kind, own.offset) for kind, own in calibrations.items() if abs(own.offset) > usual[kind]]:
        offsets = " and ".join(f"{offset:+.0f} ppm for {kind}" for kind, offset in far)
        warnings.append(f"Masses are off by {offsets}. That is corrected here, but the instrument needs calibrating.")
    failed = [kind for kind, own in calibrations.items() if not own.is_fitted]
    if failed and not store.metadata.get("lacks_b_and_y"):  # that has a warning of its own
        warnings.append(
            f"Too few peptides are found to calibrate the masses of {' and '.join(failed)}, which are taken as "
            "measured. That is right for a blank. Otherwise check the database, and the instrument's calibration."
        )
    return warnings


def mass_warnings(store: RunStore, model: SignalModel) -> list[str]:
    """For the report. The log has had them from the stages that found them."""
    return store.metadata.get("warnings", []) + jump_warnings(store.mass_jumps) + _calibration_warnings(store, model)
