"""The samples of a study, and which of their conditions are compared."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

from unbraid.chemistry.labels import channel_texts
from unbraid.errors import InputError
from unbraid.formats.design.covariates import Cells, covariate_columns, covariate_names
from unbraid.formats.design.samplesheet import UNPUBLISHED_ROLES, ChannelSample, RunInput
from unbraid.formats.design.sheet_text import unicode_key

ALL_PAIRS = 10  # with more conditions than this, each is compared with the first alone
VERSUS = re.compile(r"(?i)\s+(?:vs\.?|versus)\s+")
DIFFERENCES = re.compile(r"(?i)\((.+ (?:vs\.?|versus) .+)\) ?(?:vs\.?|versus) ?\((.+ (?:vs\.?|versus) .+)\)")
SIGNS = 1, -1, -1, 1
CONTRAST_FORM = "Write them as in 'B vs A; C vs A', or '(B vs A) vs (D vs C)'"


class Injection(NamedTuple):
    """One sample in one run. A labelled run holds one for each channel."""

    run: str
    channel: str
    sample: str
    condition: str
    fraction: str
    batch: str
    pair: str
    role: str = "sample"
    others: Cells = ()

    @property
    def name(self) -> str:
        return f"{self.run}.{self.channel}" if self.channel else self.run


class Contrast(NamedTuple):
    conditions: tuple[str, ...]  # B and A for B vs A; then also D and C for (B vs A) vs (D vs C). They have the SIGNS.

    @property
    def name(self) -> str:
        sides = [" vs ".join(self.conditions[at : at + 2]) for at in range(0, len(self.conditions), 2)]
        return sides[0] if len(sides) == 1 else " vs ".join(f"({side})" for side in sides)


def injections_of(run: RunInput, channels: Sequence[str]) -> Iterator[Injection]:
    """Where the sheet does not say what a channel holds, it is a sample and a condition apart from the others.

    A channel that the sheet leaves out of a run whose other channels it names belongs to no sample.
    """
    named = {own.channel: own for own in run.channels}
    is_tested = run.role in ("sample", "proteome")
    for channel in channels or [""]:
        suffix = f".{channel}" if channel else ""
        of_run = (run.sample or run.name) + suffix, run.condition and run.condition + suffix, run.batch, run.pair
        own = ChannelSample(channel, "") if named and channel else ChannelSample(channel, *of_run, run.others)
        own = named.get(channel, own)
        design = own.sample, own.condition * is_tested, run.fraction, own.batch, own.pair
        yield Injection(run.name, channel, *design, run.role, own.others)


def _plain(condition: str) -> str:
    """Without case and punctuation. A plus and a decimal mark carry meaning, as in CD4+ and 1.5 h, and stay."""
    condition = unicode_key(condition)
    return re.sub(r"[^\w+\0]|_", "", re.sub(r"(?<=\d)[.,](?=\d)", "\0", condition.casefold()))


def _contrast(text: str, conditions: Sequence[str]) -> Contrast:
    both = DIFFERENCES.fullmatch(text)
    sides = [VERSUS.split(side.strip()) for side in (both.groups() if both else [text])]
    if any(len(side) != 2 or side[0] == side[1] for side in sides) or sides[1:] == sides[:1]:
        raise InputError("--contrasts", f"'{text}' is not two conditions", CONTRAST_FORM)
    spellings = {unicode_key(condition): condition for condition in conditions}
    named = tuple(spellings.get(unicode_key(condition), condition) for side in sides for condition in side)
    if unknown := [condition for condition in named if condition not in conditions]:
        remedy = f"Choose from {', '.join(conditions)}" if conditions else "Give a samplesheet with conditions"
        raise InputError("--contrasts", f"no sample has the condition '{unknown[0]}'", remedy)
    return Contrast(named)


def _named_contrasts(text: str, conditions: Sequence[str]) -> list[Contrast]:
    """A comma parts contrasts only where each part is one, as a condition may hold a comma."""
    parts = []
    for piece in text.split(";"):
        listed = [part for part in piece.split(",") if part.strip()]
        parts += listed if all(map(VERSUS.search, listed)) else [piece]
    return list(dict.fromkeys(_contrast(" ".join(part.split()), conditions) for part in parts))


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
    if usable and (single := [condition for condition in distinct if samples[condition] == 1]):
        messages.append(
            f"Only one sample has the condition {' or '.join(map(repr, single))}, which is therefore in no "
            "comparison. Name it in --contrasts to test it with the variance of the other conditions."
        )
    pairs = combinations(usable, 2) if len(usable) <= ALL_PAIRS else ((usable[0], other) for other in usable[1:])
    return [Contrast((later, earlier)) for earlier, later in pairs], messages


def check_design(runs: Sequence[RunInput], contrasts: str, labels: str, covariates: str = "") -> None:
    """Refuse, before any run is read, contrasts, channels and covariates that the study does not have."""
    if runs and all(run.role in UNPUBLISHED_ROLES for run in runs):
        raise InputError("role", "every run is a library run or is excluded", "Give at least one the role sample")
    named = sorted({own.channel for run in runs for own in run.channels})
    channels = list(channel_texts(labels)) or named
    if unknown := [channel for channel in named if channel not in channels]:
        cause = f"the samplesheet has a channel {unknown[0]}, and these labels have only {' and '.join(channels)}"
        raise InputError("--labels", cause, "Correct one of the two")
    injections = [own for run in runs for own in injections_of(run, channels)]
    tested = [(own.sample, own.others) for own in injections if own.condition]
    if covariate_names(covariates) and not tested:
        raise InputError("--covariates", "no sample has a condition", "Give a samplesheet with conditions")
    covariate_columns(covariates, tested)
    # A library can bring channels that no setting names.
    if channels or not re.search(r"\.[LMH]\b", contrasts):
        chosen_contrasts(injections, contrasts)
