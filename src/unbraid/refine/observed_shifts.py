"""The shifted matches of a run's search that its study learns its shifts from."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.evidence.measuring import ISOTOPES_BELOW, Measurer
from unbraid.evidence.rivals import SAME_APEX
from unbraid.models.sequences import Sequences
from unbraid.models.study_shifts import OBSERVATION
from unbraid.refine.shifts import calibrated_shifts
from unbraid.runtime.kernels import Array
from unbraid.statistics.fdr import confident_targets
from unbraid.tables.candidates import CANDIDATES
from unbraid.tables.columns import numbers
from unbraid.tables.groups import best_rows, group_numbers
from unbraid.tables.parquet import gather_rows, read_table

OBSERVED_FDR = 0.05
MOST_OBSERVED = 3000  # a budget


def _confident_shifted(path: Path) -> pa.Table:
    """The best match of each peptide and nominal shift, among those that win their spectrum."""
    table = read_table(path, CANDIDATES, ["minus_log_expect", "decoy", "mass_shift", "spectrum", "variable_mods"])[0]
    score, decoy, shift, spectrum, variable_mods = map(numbers, table.columns)
    rows = best_rows(spectrum, score)
    rows = rows[(shift[rows] != 0) & (variable_mods[rows] == 0)]
    rows = rows[confident_targets(score[rows], decoy[rows], OBSERVED_FDR)]
    wanted = np.zeros(len(score), bool)
    wanted[rows[np.argsort(-score[rows], kind="stable")[:MOST_OBSERVED]]] = True
    matches = gather_rows(path, CANDIDATES, wanted)
    keys = pa.table({"pair": matches["pair"], "nominal": np.rint(shift[wanted])})
    return matches.take(best_rows(group_numbers(keys, keys.column_names), score[wanted])).combine_chunks()


def observed_shifts(path: Path, unshifted: pa.Table, measurer: Measurer) -> Array:
    """Records of OBSERVATION. `unshifted` are the run's confident matches."""
    matches = _confident_shifted(path)
    observations = np.zeros(len(matches), OBSERVATION)
    if len(matches) == 0:
        return observations
    observations["mass"], observations["reach"] = calibrated_shifts(matches, measurer)
    observations["pair"] = numbers(matches["pair"])
    sequences = Sequences.of(matches)
    site = numbers(matches["shift_site"]) - 1
    observations["letter"] = sequences.letters[sequences.start[:-1] + site]
    observations["at_start"] = site == 0
    plain = unshifted.filter(numbers(unshifted["variable_mods"]) == 0)
    parent = pc.index_in(matches["pair"], plain["pair"].combine_chunks())
    observations["seconds"] = numbers(matches["time"]) - numbers(plain["time"].take(parent))
    # On its parent's peak and in its window, a peptide fits any other's precursor with some shift.
    unshifted_mz = numbers(matches["theoretical_mz"]) - numbers(matches["mass_shift"]) / sequences.charge
    low, high = (numbers(matches[name]) for name in ("window_low", "window_high"))
    is_hidden = (unshifted_mz >= low - ISOTOPES_BELOW) & (unshifted_mz <= high)
    is_hidden &= ~(np.abs(observations["seconds"]) > SAME_APEX * measurer.shape.seconds)
    return observations[~np.isnan(observations["mass"]) & ~is_hidden]
