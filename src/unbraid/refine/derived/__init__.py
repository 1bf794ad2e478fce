"""Forms that derive from the peptides and proteins which a run's first round has found."""
