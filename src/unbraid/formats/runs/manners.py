"""How a scan was made, where that changes what can be found in it: its analyser, and its activation."""

from collections.abc import Collection, Iterable

ION_TRAP = "ion trap"
# Activations by electrons. They give c and z ions, and these two also b and y ions.
WITH_COLLISIONS = ("EThcD", "ETciD")
ELECTRON_ACTIVATIONS = ("ETD", "ECD", "EAD", *WITH_COLLISIONS)
# By their PSI-MS accessions.
TRAPS = {"MS:1000264", "MS:1000291", "MS:1000078", "MS:1000082", "MS:1000083"}
ACCURATE_ANALYSERS = {"MS:1000484", "MS:1000079", "MS:1000084", "MS:1003379"}  # orbitrap, FT-ICR, TOF and Astral
ACTIVATION_TERMS = {
    "MS:1000598": "etd",
    "MS:1000250": "ecd",
    "MS:1003294": "ead",
    "MS:1002631": "ethcd",
    "MS:1003182": "etcid",
    "MS:1000422": "hcd",
    "MS:1002481": "hcd",
    "MS:1002678": "hcd",
    "MS:1000133": "cid",
    "MS:1002472": "cid",
    "MS:1002679": "cid",
}
# How mzXML and user parameters write them.
ACTIVATION_WORDS = {
    "etd+sa": "etcid",
    "electron transfer dissociation": "etd",
    "electron capture dissociation": "ecd",
    "electron activated dissociation": "ead",
}


def is_ion_trap(analysers: Collection[str]) -> bool:
    """Of one configuration's accessions. In a hybrid that lists both, the accurate analyser records the scan."""
    return not TRAPS.isdisjoint(analysers) and ACCURATE_ANALYSERS.isdisjoint(analysers)


def electron_activation(steps: Iterable[str]) -> str:
    """One of ELECTRON_ACTIVATIONS, or empty. `steps` are accessions or names, among which may be anything else."""
    words = {ACTIVATION_TERMS.get(step) or ACTIVATION_WORDS.get(step.lower(), step.lower()) for step in steps}
    if "ethcd" in words or {"etd", "hcd"} <= words:
        return "EThcD"
    if "etcid" in words or {"etd", "cid"} <= words:
        return "ETciD"
    return next((name for name in ELECTRON_ACTIVATIONS if name.lower() in words), "")
