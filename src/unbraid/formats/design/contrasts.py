"""The samples of a study, and which of their conditions are compared."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

from unbraid.chemistry.labels import channel_texts
from unbraid.errors import InputError
from unbraid.formats.design.samplesheet import RunInput

ALL_PAIRS = 10  # with more conditions than this, each is compared with the first alone
VERSUS = re.compile(r"(?i)\s+(?:vs\.?|versus)\s+")


class Injection(NamedTuple):
    """One sample in one run. A labelled run holds one for each channel."""

    run: str
    channel: str
    sample: str
    condition: str
    fraction: str
    batch: str
    pair: str

    @property
    def name(self) -> str:
        return f"{self.run}.{self.channel}" if self.channel else self.run


class Contrast(NamedTuple):
    condition: str
    reference: str

    @property
    def name(self) -> str:
        return f"{self.condition} vs {self.reference}"


def injections_of(run: RunInput, channels: Sequence[str]) -> Iterator[Injection]:
    """Where the sheet does not say what a channel holds, it is a sample and a condition apart from the others.

    A channel that the sheet leaves out of a run whose other channels it names belongs to no sample.
    """
    named = {own.channel: own for own in run.channels}
    for channel in channels or [""]:
        if own := named.get(channel):
            yield Injection(run.name, channel, own.sample, own.condition, run.fraction, own.batch, own.pair)
        elif named and channel:
            yield Injection(run.name, channel, "", "", run.fraction, "", "")
        else:
            suffix = f".{channel}" if channel else ""
            sample = (run.sample or run.name) + suffix
            condition = run.condition and run.condition + suffix
            yield Injection(run.name, channel, sample, condition, run.fraction, run.batch, run.pair)


def _plain(condition: str) -> str:
    """Without case and punctuation. A plus and a decimal mark carry meaning, as in CD4+ and 1.5 h, and stay."""
    condition = unicodedata.normalize("NFKC", condition)
    return re.sub(r"[^\w+\0]|_", "", re.sub(r"(?<=\d)[.,](?=\d)", "\0", condition.casefold()))


def _named_contrasts(text: str, conditions: Sequence[str]) -> list[Contrast]:
    parts = [part for piece in text.split(";") for part in (piece.split(",") if VERSUS.split(piece)[2:] else [piece])]
    contrasts = []
    for part in filter(None, (" ".join(part.split()) for part in parts)):
        if len(sides := VERSUS.split(part)) != 2 or sides[0] == sides[1]:
            raise InputError("--contrasts", f"'{part}' is not two conditions", "Write them as in 'B vs A; C vs A'")
        if unknown := [side for side in sides if side not in conditions]:
            remedy = f"Choose from {', '.join(conditions)}" if conditions else "Give a samplesheet with conditions"
            raise InputError("--contrasts", f"no sample has the condition '{unknown[0]}'", remedy)
        contrasts.append(Contrast(*sides))
    return list(dict.fromkeys(contrasts))


def chosen_contrasts(injections: Sequence[Injection], text: str) -> tuple[list[Contrast], list[str]]:
    """The contrasts that the setting `text` asks for, and messages about conditions that are left out.

    `injections` are in the order of the samplesheet, as the earlier of two conditions is the reference.
    """
    samples = Counter({own.sample: own.condition for own in injections if own.condition}.values())
    if (word := text.strip().lower()) not in ("all", ""):
        return [] if word == "none" else _named_contrasts(text, list(samples)), []
    spellings = defaultdict(list)
    for condition in samples:
        spellings[_plain(condition)].append(condition)
    messages = [
        f"The conditions {' and '.join(map(repr, alike))} differ only in letter case or punctuation, so they are in "
        "no comparison. Spell them alike in the samplesheet or, if they do differ, name them in --contrasts."
        for alike in spellings.values()
        if alike[1:]
    ]
    distinct = [alike[0] for alike in spellings.values() if not alike[1:]]
    usable = [condition for condition in distinct if samples[condition] > 1]
    if usable and (single := [condition for condition in distinct if condition not in usable]):
        messages.append(
            f"Only one sample has the condition {' or '.join(map(repr, single))}, which is therefore in no "
            "comparison. Name it in --contrasts to test it with the variance of the other conditions."
        )
    pairs = combinations(usable, 2) if len(usable) <= ALL_PAIRS else ((usable[0], other) for other in usable[1:])
    return [Contrast(later, earlier) for earlier, later in pairs], messages


def check_design(runs: Sequence[RunInput], contrasts: str, labels: str) -> None:
    """Refuse, before any run is read, contrasts and channels that the study does not have."""
    named = sorted({own.channel for run in runs for own in run.channels})
    channels = list(channel_texts(labels)) or named
    if unknown := [channel for channel in named if channel not in channels]:
        cause = f"the samplesheet has a channel {unknown[0]}, and these labels have only {' and '.join(channels)}"
        raise InputError("--labels", cause, "Correct one of the two")
    injections = [own for run in runs for own in injections_of(run, channels)]
    # A library can bring channels that no setting names.
    if channels or not re.search(r"\.[LMH]\b", contrasts):
        chosen_contrasts(injections, contrasts)
