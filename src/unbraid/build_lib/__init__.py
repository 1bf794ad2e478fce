"""The spectral library of a study's accepted precursors."""

from unbraid.build_lib.exports import EXPORTS, export_library
from unbraid.build_lib.importing import import_library
from unbraid.build_lib.stage import DECOY_ENTRIES, ENTRIES, ENTRY_FILES, OUTPUTS, build_entries, build_lib

__all__ = [
    "DECOY_ENTRIES",
    "ENTRIES",
    "ENTRY_FILES",
    "EXPORTS",
    "OUTPUTS",
    "build_entries",
    "build_lib",
    "export_library",
    "import_library",
]
