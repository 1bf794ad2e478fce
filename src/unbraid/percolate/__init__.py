"""Rescoring each run, and then error rates and protein groups for the study."""

from unbraid.percolate.scoring import rescore_run
from unbraid.percolate.stage import percolate

__all__ = ["percolate", "rescore_run"]
