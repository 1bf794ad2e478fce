"""The database's relatives of a run's strong candidates, and made-up ones that are modelled on them."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from unbraid.chemistry.masses import PROTON
from unbraid.models.sequences import Sequences
from unbraid.peptides.digest import PeptideSpans
from unbraid.peptides.forms import CHANNEL_SHIFT, count_mods
from unbraid.peptides.index import Forms, PeptideIndex
from unbraid.peptides.relatives import MOST_MADE_UP, Hosts, find_relatives, made_up_residues
from unbraid.refine.second_pass.found import PLACE_FIELDS, PROPOSAL
from unbraid.runtime.kernels import Array
from unbraid.runtime.tasks import in_order
from unbraid.statistics.fdr import made_up_sample, relatives_beyond_decoys
from unbraid.tables.columns import list_column, numbers, text_column, with_columns
from unbraid.tables.groups import best_rows, group_numbers, ranks_in_groups

HOST_COLUMNS = [
    "sequence", "modified_sequence", "residue_masses", "charge", "theoretical_mz", "pair", "decoy", "position", "mods",
    "flags", "mass_shift", "shift_site", "strength", *PLACE_FIELDS,
]  # fmt: skip
RIVALS_PER_HOST = 4  # those with most in common; a budget
SAME_MASS = 1e-3  # Da


def best_of_precursors(candidates: pa.Table) -> pa.Table:
    precursor = group_numbers(candidates, ["modified_sequence", "charge"])
    return candidates.take(np.sort(best_rows(precursor, numbers(candidates["strength"])))).combine_chunks()


def as_proposals(candidates: pa.Table) -> Array:
    """Records of PROPOSAL that give these again."""
    proposals = np.zeros(len(candidates), PROPOSAL)
    for name in ("position", "flags", "mods", "decoy", "charge", *PLACE_FIELDS):
        proposals[name] = numbers(candidates[name])
    proposals["length"] = Sequences.of(candidates).lengths
    proposals["shift"] = numbers(candidates["mass_shift"])
    proposals["site"] = (numbers(candidates["shift_site"]) - 1).clip(0)
    return proposals


class Relatives(NamedTuple):
    """Each is a form or its decoy, on the peak of its host."""

    proposals: Array  # of PROPOSAL
    host: Array
    common: Array  # residues

    def take(self, rows: Array) -> "Relatives":
        return Relatives(*(column[rows] for column in self))


def _in_slice(index: PeptideIndex, hosts: pa.Table, number: int) -> Relatives:
    forms = index.slice(number)
    sequences = Sequences.of(hosts)
    window = numbers(hosts["window_low"]), numbers(hosts["window_high"])
    known = Hosts(sequences.start, sequences.letters, sequences.charge, *window)
    found = find_relatives(known, index.proteome.letters, PeptideSpans(*forms[1:4]), forms.mass)
    forms = Forms._make(column[found["form"]] for column in forms)
    host = hosts.take(found["host"])
    host_mods = numbers(host["mods"])
    host_mass = (numbers(host["theoretical_mz"]) - PROTON) * numbers(host["charge"])
    is_same_peptide = (forms.position == numbers(host["position"])) & (found["decoy"] == numbers(host["decoy"]))
    is_same_peptide &= forms.length == sequences.lengths[found["host"]]
    # The host itself and its site isomers are no relatives, and another peptide that assumes more would seldom win.
    is_wanted = np.where(
        is_same_peptide, np.abs(forms.mass - host_mass) > SAME_MASS, count_mods(forms.mods) <= count_mods(host_mods)
    )
    is_wanted &= forms.mods >> CHANNEL_SHIFT == host_mods >> CHANNEL_SHIFT
    isomers = np.array([found["host"], forms.position, forms.length, found["decoy"], np.rint(forms.mass / SAME_MASS)])
    rows = np.flatnonzero(is_wanted)[np.unique(isomers[:, is_wanted], axis=1, return_index=True)[1]]

    proposals = as_proposals(host)
    for name in ("position", "length", "flags", "mods"):
        proposals[name] = getattr(forms, name)
    proposals["shift"] = 0
    proposals["decoy"] = found["decoy"]
    proposals["charge"] = found["charge"]
    return Relatives(proposals, found["host"], found["common"]).take(rows)


def database_relatives(index: PeptideIndex, hosts: pa.Table) -> Relatives:
    """In an order that does not depend on how the index is sliced."""
    parts = in_order(partial(_in_slice, index, hosts), range(len(index.slice_names)))
    found = Relatives(*map(np.concatenate, zip(*parts, strict=True)))
    return found.take(
        np.lexsort([*(found.proposals[name] for name in ("mods", "decoy", "length", "position")), found.host])
    )


def nearest(relatives: Relatives) -> Array:
    """The proposals that become rivals."""
    return relatives.proposals[ranks_in_groups(relatives.host, relatives.common) < RIVALS_PER_HOST]


class MadeUp(NamedTuple):
    """The real relatives that made-up ones are modelled on."""

    proposals: Array  # of PROPOSAL
    hosts: pa.Table  # one for each
    stands_for: Array  # real relatives

    @staticmethod
    def of(relatives: Relatives, hosts: pa.Table) -> "MadeUp":
        of_targets = relatives.take(np.flatnonzero(~numbers(hosts["decoy"])[relatives.host]))
        stands_for = relatives_beyond_decoys(of_targets.common, of_targets.proposals["decoy"] > 0)
        rows, stands_for = made_up_sample(stands_for, MOST_MADE_UP)
        return MadeUp(of_targets.proposals[rows], hosts.take(of_targets.host[rows]), stands_for)

    def take(self, rows: Array) -> "MadeUp":
        return MadeUp(self.proposals[rows], self.hosts.take(rows), self.stands_for[rows])

    def in_place_of(self, real: pa.Table) -> pa.Table:
        """`real` has the candidates of `proposals`. All that does not come from the order of their residues stays."""
        own = Sequences.of(real)
        hosts = Sequences.of(self.hosts)
        source = made_up_residues(own.start, own.masses, hosts.start, hosts.masses)
        sequence = text_column(own.start, own.letters[source])
        columns = {"sequence": sequence, "residue_masses": list_column(own.start, own.masses[source])}
        return with_columns(real, columns).cast(real.schema)
