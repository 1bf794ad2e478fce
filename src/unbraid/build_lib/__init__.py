"""The spectral library of a study's accepted precursors."""

from unbraid.build_lib.importing import import_library
from unbraid.build_lib.stage import ENTRIES, OUTPUTS, build_lib

__all__ = ["ENTRIES", "OUTPUTS", "build_lib", "import_library"]
