"""Labelled libraries: every precursor gets an entry for each channel. Those of one precursor are a family."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.chemistry.labels import NO_LABELS, SCHEMES, Labels, parse_labels, sites_of_rules
from unbraid.formats.libraries.peptidoforms import Modifications, letters_of, modifications_of, spelled
from unbraid.runtime.kernels import Array, gather_ranges, starts_of
from unbraid.tables.columns import flat_column, joined, list_column, numbers, whole, with_columns
from unbraid.tables.groups import best_rows, group_numbers

SAME_LABEL = 0.003  # Da; takes in a mass that is written with three decimals
# In tables by letter code, which leave these free.
N_TERM = 0
C_TERM = 1
# One more scheme is told from a library's entries: SILAC with six heavy carbons in lysine or arginine.
KNOWN_SCHEMES = (*SCHEMES, "L=none; H=UniMod:188@KR", "L=none; H=UniMod:188@K,UniMod:267@R")
FEWEST_LABELLED = 0.05  # of a library's entries; fewer heavy ones are standards, and no channel


def _tables(labels: Labels) -> tuple[Array, Array]:
    """Masses and Unimod records by channel and site."""
    mass = np.zeros((len(labels), 128))
    record = np.zeros((len(labels), 128), np.int32)
    for channel, rules in enumerate(labels.values()):
        for site, rule in sites_of_rules(rules).items():
            code = {"n-term": N_TERM, "c-term": C_TERM}.get(site, ord(site[0]))
            mass[channel, code] = rule.mass
            record[channel, code] = rule.unimod
    return mass, record


class _Sites:
    """Every residue and terminus of some entries, and which of their modifications are labels."""

    def __init__(self, entries: pa.Table, mass: Array) -> None:
        start, letters = letters_of(entries["sequence"])
        length = np.diff(start)
        mods = modifications_of(entries)
        self.start = starts_of(length + 2)
        self.entry = np.repeat(np.arange(len(entries)), length + 2)
        self.site = gather_ranges(0 * length, length + 2)
        self.code = np.full(len(self.site), C_TERM)
        self.code[self.start[:-1]] = N_TERM
        self.code[gather_ranges(self.start[:-1] + 1, length)] = letters

        def is_label(place: Array) -> Array:
            wanted = mass[:, self.code[place]]
            return ((np.abs(wanted - mods.mass) < SAME_LABEL) & (wanted != 0)).any(axis=0)

        place = self.start[mods.peptide] + mods.site
        # Formats that know no terminus put its label on the first residue.
        place -= (mods.site == 1) & ~is_label(place) & is_label(place - (mods.site == 1))
        labels = is_label(place)
        self.others = Modifications(*(column[~labels] for column in mods))
        self.label = np.bincount(place[labels], mods.mass[labels], len(self.site))
        # A reagent, which is in every channel, does not react with a site that is already modified.
        taken = (np.bincount(place[~labels], minlength=len(self.site)) > 0) & (self.label == 0)
        self.open = mass[:, self.code].any(axis=0) & ~(taken & mass[:, self.code].all(axis=0))

    def count(self, flags: Array) -> Array:
        return np.add.reduceat(flags & self.open, self.start[:-1], dtype=np.int64)

    def channels(self, mass: Array) -> Array:
        """The one channel whose labels each entry has, or -1."""
        fits = np.array([self.count(np.abs(own[self.code] - self.label) >= SAME_LABEL) == 0 for own in mass])
        return np.where(fits.sum(axis=0) == 1, fits.argmax(axis=0), -1)


def detect_labels(entries: pa.Table) -> str:
    """The known labels that a library's heavier entries have, or none."""
    present = np.unique(flat_column(entries["mod_mass"])[1])
    best = NO_LABELS
    most = FEWEST_LABELLED * len(entries)
    for scheme in KNOWN_SCHEMES:
        mass = _tables(parse_labels(scheme))[0]
        is_present = (np.abs(np.unique(mass[1:][mass[1:] != 0])[:, None] - present) < SAME_LABEL).any()
        if is_present and (count := (_Sites(entries, mass).channels(mass) > 0).sum()) > most:
            best = scheme
            most = count
    return best


def _relabelled(entries: pa.Table, mass: Array, record: Array, channel: Array) -> pa.Table:
    """The entries with the labels of `channel` in place of their own."""
    sites = _Sites(entries, mass)
    start, _ = letters_of(entries["sequence"])
    own = channel[sites.entry], sites.code
    label = np.where(sites.open, mass[own], 0)
    new = Modifications(*(column[label != 0] for column in (sites.entry, sites.site, label, record[own])))
    mods = Modifications(*map(np.concatenate, zip(new, sites.others, strict=True)))
    mods = Modifications(*(column[np.lexsort((mods.site, mods.peptide))] for column in mods))

    residue = start[sites.entry] + np.clip(sites.site, 1, np.diff(start)[sites.entry]) - 1
    so_far = np.append(0, np.cumsum(np.bincount(residue, label - sites.label, start[-1])))
    ion_start, mz = flat_column(entries["fragment_mz"])
    is_y, number, charge = (flat_column(entries[f"fragment_{name}"])[1] for name in ("y", "number", "charge"))
    first = start[:-1].repeat(np.diff(ion_start))
    end = start[1:].repeat(np.diff(ion_start))
    change = np.where(is_y, so_far[end] - so_far[end - number], so_far[first + number] - so_far[first])
    is_labelled = np.bincount(residue, sites.open, start[-1]) > 0
    columns = mods.columns(len(entries)) | {
        "modified_sequence": spelled(entries["sequence"], mods),
        "mz": (numbers(entries["mz"]) + np.diff(so_far[start]) / numbers(entries["charge"])).round(8),
        "fragment_mz": list_column(ion_start, (mz + change / charge).round(8)),
    }
    labels = list_column(start, np.where(is_labelled, np.bincount(residue, label, start[-1]), np.nan))
    return with_columns(entries, columns).cast(entries.schema).append_column("label_mass", labels)


def with_channels(entries: pa.Table, text: str) -> pa.Table:
    """The library as quantify uses it, with the columns `channel`, `family` and, with labels, `label_mass`.

    A family takes its spectrum, its place and its error rates from its best entry. An entry that cannot be told
    between channels, such as a SILAC peptide without K or R, or that mixes their labels, has no channel.
    """
    if not (labels := parse_labels(text)) or not len(entries):
        return with_columns(
            entries,
            {"channel": pa.array([""]).take(np.zeros(len(entries), np.int8)), "family": np.arange(len(entries))},
        )
    mass, record = _tables(labels)
    sites = _Sites(entries, mass)
    channel = sites.channels(mass)
    distinct = np.diff(np.sort(mass, axis=0), axis=0).min(axis=0) > SAME_LABEL
    is_member = (sites.count(distinct[sites.code]) > 0) & ((channel >= 0) | (sites.count(sites.label != 0) == 0))
    members = entries.filter(is_member)
    channel = channel[is_member]
    rest = entries.filter(~is_member)
    plain = joined(spelled(entries["sequence"], sites.others), entries["charge"]).filter(is_member)
    family = group_numbers(pa.table({"plain": plain}), ["plain"])
    is_usable = numbers(pc.list_value_length(members["fragment_mz"])) >= 3
    best = best_rows(family, 2 * is_usable - numbers(members["q"]) - 1e-3 * numbers(members["pep"]))

    new_channel = np.tile(np.arange(len(labels)), len(best))
    grid = _relabelled(members.take(best.repeat(len(labels))), mass, record, new_channel)
    # An entry that was there keeps its spelling, by which the search's rows find it.
    source = np.arange(len(grid))
    source[(len(labels) * family + channel)[channel >= 0]] = len(grid) + np.flatnonzero(channel >= 0)
    names = pa.concat_arrays([whole(table["modified_sequence"]) for table in (grid, members)]).take(source)
    columns = {"modified_sequence": names, "channel": pa.array(list(labels)).take(new_channel)}
    grid = with_columns(grid, columns | {"family": np.arange(len(best)).repeat(len(labels))})
    start = letters_of(rest["sequence"])[0]
    columns = {
        "label_mass": list_column(start, np.full(start[-1], np.nan)),
        "channel": pa.array([""] * len(rest), "string"),
    }
    rest = with_columns(rest, columns | {"family": len(best) + np.arange(len(rest))})
    return pa.concat_tables([grid, rest]).combine_chunks()


def label_masses(entries: pa.Table) -> Array:
    """For all residues end to end, the mass of the label; NaN for a residue that no channel labels."""
    if "label_mass" in entries.column_names:
        return flat_column(entries["label_mass"])[1]
    return np.full(numbers(pc.binary_length(entries["sequence"])).sum(), np.nan)


def channel_numbers(entries: pa.Table, text: str) -> Array:
    """Each entry's place among the channels; -1 for none. A family's entries are neighbours, in this order."""
    return numbers(pc.index_in(entries["channel"], pa.array(list(parse_labels(text)), "string")).fill_null(-1))
