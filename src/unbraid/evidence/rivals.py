"""Candidates as they compete for peaks."""

from typing import NamedTuple

from unbraid.runtime.kernels import Array

# In deviations of time or mobility: one signal; the same apex; and as far as a strong peak's flanks reach.
TOGETHER = 2.0
SAME_APEX = 1.2
FLANKS = 4.5
OWN_FIT = 0.4  # of an ion which a candidate stands on; fitted on simulated runs


class Rivals(NamedTuple):
    """Candidates in order of time."""

    time: Array
    mobility: Array
    mz: Array
    charge: Array
    competition: Array
    window_low: Array  # the range of precursors whose fragments can be in the same scans
    window_high: Array
    peptidoform: Array  # equal for equal modified sequences
    peptide: Array  # equal for equal sequences
    shifted: Array
    misplacement: Array  # how badly its time and mobility fit those that are predicted
    may_own: Array
    is_certain: Array  # keeps its place in the order, whatever its relatives show
    precursor: Array  # how well MS1 shows it, from 0 to 1
    modifications: Array  # variable ones that it assumes
    seconds: Array  # the deviation of a peak at that time
    is_isolation_sharp: bool  # whether a precursor's fragments are only in the windows that hold its m/z
