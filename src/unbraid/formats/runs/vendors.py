"""Vendors' formats that are not read, so that a refusal can name each and say how to convert it."""

from pathlib import Path

from unbraid.errors import InputError

CONVERT = 'Convert it to mzML with ProteoWizard: msconvert --filter "peakPicking vendor msLevel=1-"'
COMPOUND_FILE = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"  # Microsoft's container, which Sciex and Shimadzu use
BY_SUFFIX = {
    ".wiff": ("a Sciex .wiff file", f"{CONVERT}, with its .wiff.scan beside it"),
    ".wiff2": ("a Sciex .wiff2 file", f"{CONVERT}, with its .wiff.scan beside it"),
    ".scan": ("the peak file of a Sciex .wiff run", f"{CONVERT}, given the .wiff beside it"),
    ".lcd": ("a Shimadzu .lcd file", CONVERT),
    ".uimf": ("a UIMF file, with drift times", "Convert it to mzML with msconvert, and give --sum-bins"),
    ".mz5": ("mz5", "Convert it to mzML with msconvert"),
    ".dia": ("the run cache of DIA-NN or EncyclopeDIA", "Give the run that it was made from"),
    ".htrms": ("the run cache of Spectronaut", "Give the run that it was made from"),
}
BY_CONTENT = {
    "_func001.dat": "a Waters .raw folder",
    "acqdata": "an Agilent .d folder",
    "analysis.baf": "a Bruker .d folder without ion mobility (BAF)",
    "analysis.tsf": "a Bruker .d folder without ion mobility (TSF)",
}


def refuse_other_vendors(path: Path, head: bytes) -> None:
    """`head` is the start of a file that no reader knows."""
    if path.is_dir():
        try:
            names = {entry.name.lower() for entry in path.iterdir()}
        except OSError:
            return  # the reader of .d folders says what is wrong with it
        known = [(what, CONVERT) for name, what in BY_CONTENT.items() if name in names and "analysis.tdf" not in names]
    else:
        known = [BY_SUFFIX[suffix]] if (suffix := path.suffix.lower()) in BY_SUFFIX else []
        known += [("a Sciex .wiff, or another file in Microsoft's container", CONVERT)] * head.startswith(COMPOUND_FILE)
    if known:
        what, remedy = known[0]
        raise InputError(path, f"this is {what}, which is not read", remedy)
