"""Results in the formats that downstream tools take."""
