"""Deconvolution across runs: joining their signal, and keeping the fragments that follow their precursor in each."""

from unbraid.across_runs.correlating import correlate_runs
from unbraid.across_runs.joining import join_runs

__all__ = ["correlate_runs", "join_runs"]
