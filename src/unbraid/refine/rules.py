"""What refine learns from a run's weighed candidates, once, and then settles every stretch by."""

from typing import NamedTuple

from unbraid.models.predictors import Predictors
from unbraid.models.signal import SignalModel
from unbraid.statistics.scorer import Scorer


class Rules(NamedTuple):
    scorer: Scorer  # of a candidate's strength
    confident_strength: float  # from which the winner of a competition counts as right
    owner_strength: float  # the same among those that the rules of mass and form leave; these may own peaks
    rival_strength: float  # a budget: weaker candidates have no chance, and are dropped
    due_height: float  # of the fragments, from which MS1 should show the precursor


class RunModel(NamedTuple):
    """All that is learned of a run."""

    signal: SignalModel
    predictors: Predictors
    rules: Rules
