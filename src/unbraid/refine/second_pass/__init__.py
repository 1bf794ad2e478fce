"""The peptide-centric pass, which looks in the run for precursors that no spectrum matched."""
