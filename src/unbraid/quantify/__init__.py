"""Quantities: each run is measured alone against the library, and a light merge makes the study's tables."""

from unbraid.quantify.fragment_rows import FRAGMENT_FILE
from unbraid.quantify.merge import merge_quantities
from unbraid.quantify.publish import FILES, OUTPUTS, identifications_file
from unbraid.quantify.run import quantify

__all__ = ["FILES", "FRAGMENT_FILE", "OUTPUTS", "identifications_file", "merge_quantities", "quantify"]
