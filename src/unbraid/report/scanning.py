"""The report's panel for runs with a scanning quadrupole."""

import numpy as np

from unbraid.report.digest import StudyDigest
from unbraid.report.page import card
from unbraid.report.svg import BLUE, GREY, Plot


def bin_profiles(digest: StudyDigest) -> str:
    """A line for each such run, over the window that was measured in the first."""
    runs = [(run["run"], run["scanning"]) for run in digest.runs if "scanning" in run]
    if not runs:
        return ""
    name, first = runs[0]
    window = first["window"]
    step = first["step"]
    plot = Plot((-1.5 * window, 1.5 * window), (0, 1.1), "Bin, from the profile's centre (Th)", "Share of its top")
    plot.box((-window / 2, window / 2), (0, 1.1), GREY, f"A window of {window:.1f} Th", 0.15)
    for run, own in runs:
        heights = np.array(own["profile"])
        plot.line(own["step"] * (np.arange(len(heights)) - len(heights) // 2), heights, BLUE, run)
    note = f"In {name}, the quadrupole passes {window:.1f} Th and the file has bins of {step:.1f} Th."
    if first["offset"]:
        note += f" Unfragmented precursors show its bins to be off by {first['offset']:+.2f} Th, which is corrected."
    return card("A fragment's profile over the bins", plot.html(), note + " A profile peaks at its precursor's m/z.")
