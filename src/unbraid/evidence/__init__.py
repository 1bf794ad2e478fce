"""Measuring a peptide's ions in the raw points, the named features that follow, and who owns a peak."""
