"""The tables of what is smaller than a protein: peptidoforms, sites and cleavages, each beside its protein."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.formats.exports.matrices import PROTEIN, write_matrix
from unbraid.quantify import cleavages
from unbraid.quantify.comparisons import Comparer, Features
from unbraid.quantify.facts import Facts
from unbraid.quantify.matrices import Level
from unbraid.quantify.samples import Samples
from unbraid.quantify.site_labels import site_labels
from unbraid.runtime.kernels import Array, pairs_within
from unbraid.runtime.parcels import Shared
from unbraid.tables.columns import joined, joined_by_owner, numbers, whole, with_columns
from unbraid.tables.groups import best_rows, group_numbers
from unbraid.tables.tsv import tsv_lines

SITE_KEYS = ["Protein.Group", "site", "Modification"]
BEST_TEST = "Comparison", "Log2.Ratio", "Q.Value", "Adjusted.Log2.Ratio", "Adjusted.Q.Value"
PEPTIDE_FILES = (
    "matrices/sites.tsv", "matrices/sites_by_multiplicity.tsv", "site_comparisons.tsv", "peptide_comparisons.tsv",
    "cleavages.tsv", "cleavage_comparisons.tsv",
)  # fmt: skip


@dataclass(frozen=True)
class PeptideTables(Shared):
    facts: Facts
    matrix: Array  # injections by precursors, normalised
    members: Array  # the precursors that are published, in their order
    comparer: Comparer
    protein_samples: Samples
    fixed_mods: str | None

    @cached_property
    def _molecules(self) -> Array:
        return self.members[~self.facts.in_source[self.members]]

    @cached_property
    def _sites(self) -> tuple[pa.Table, Array]:
        """A row for each modification of each molecule, and that precursor."""
        facts = self.facts
        member = self._molecules
        own = facts.study.reported.entries.take(member), facts.known.take(member), facts.places.take(member)
        labels, holder = site_labels(*own, self.fixed_mods, facts.study.labels)
        return labels, member[holder]

    @cached_property
    def _references(self) -> tuple[Level, Array]:
        """The proteins by their plain peptides, and their quantities in the samples that are compared."""
        facts = self.facts
        is_plain = facts.counted("Protein.Group") & ~facts.is_derived
        is_plain[self._sites[1]] = False
        member = self.members[is_plain[self.members]]
        level = Level.of(facts.known.select(["Protein.Group"]).take(member), ["Protein.Group"], member)
        place = {name: at for at, name in enumerate(self.protein_samples.names)}
        quantities = np.pad(level.whole(self.matrix, self.protein_samples), (0, 1))
        return level, quantities[[place.get(name, -1) for name in self.comparer.samples.names]]

    def _of_proteins(self, level: Level) -> Array:
        """By sample and group. A peptide that is all that is seen of its protein has nothing to be held against."""
        proteins, quantities = self._references
        column = numbers(
            pc.index_in(level.labels["Protein.Group"], whole(proteins.labels["Protein.Group"])).fill_null(-1)
        )
        if self.facts.study.protein_role == "sample":
            own = np.bincount(level.group, np.isin(level.member, proteins.member), len(level.labels))
            column = np.where(own < np.append(np.bincount(proteins.group), 0)[column], column, -1)
        return np.asarray(quantities[:, column])

    def _compare(
        self, path: Path, level: Level, usable: Array | None = None, unplaced: Array | None = None
    ) -> tuple[pa.Table, Array]:
        labels = level.labels.append_column("Contaminant", pa.array(self.facts.contaminants.of_groups(level.labels)[0]))
        quantities = of_protein = np.zeros((len(self.comparer.samples.names), len(labels)), bool)
        if self.comparer.contrasts:
            quantities = level.whole(self.matrix, self.comparer.samples, usable)
            of_protein = self._of_proteins(level)
        table, rows = self.comparer.compared(
            Features(labels, quantities, None, of_protein, unplaced, is_selection=True)
        )
        path.write_bytes(tsv_lines(table, header=True))
        return table, rows

    def _matrix(self, path: Path, level: Level, usable: Array | None = None) -> int:
        names = [own.name for own in self.facts.study.injections]
        return write_matrix(path, names, level.blocks(self.matrix, usable=usable))

    def _unplaced(self, sites: Level, localised: Array) -> Array:
        """By sample and site: whether a precursor with the sequence and the mass of one of its own has no sure site."""
        known = self.facts.known
        isomer = group_numbers(
            with_columns(known, {"mz": numbers(known["Precursor.Mz"]).round(3)}), ["Stripped.Sequence", "mz"]
        )
        link, other = pairs_within(isomer[sites.member], isomer[sites.member], isomer)
        return Level(sites.labels, other, sites.group[link]).presence(self.matrix, self.comparer.samples, ~localised)

    def write_sites(self, paths: dict[str, Path], localised: Array, confidence: Array) -> dict[str, int]:
        """A site counts in a run only where it is `localised`. `confidence` is each precursor's best."""
        labels, holder = self._sites
        site = group_numbers(labels, SITE_KEYS)
        best = np.zeros(site.max(initial=-1) + 1)
        np.maximum.at(best, site, confidence[holder])
        labels = labels.append_column("Best.Probability", pa.array(best[site].round(4)))
        apart = Level.of(labels, [*SITE_KEYS, "Multiplicity"], holder).without("site")
        self._matrix(paths["matrices/sites_by_multiplicity.tsv"], apart, localised)
        owner, multiplicity = np.unique([site, numbers(labels["Multiplicity"])], axis=1)
        listed = joined_by_owner(owner, joined(multiplicity), len(best), ";").take(site)
        level = Level.of(with_columns(labels, {"Multiplicity": listed}), SITE_KEYS, holder).without("site")
        unplaced = self._unplaced(level, localised) if self.comparer.contrasts else None
        self._compare(paths["site_comparisons.tsv"], level, localised, unplaced)
        return {"sites": self._matrix(paths["matrices/sites.tsv"], level, localised)}

    def write_peptides(self, paths: dict[str, Path]) -> dict[str, int]:
        facts = self.facts
        labels = facts.known.select([*PROTEIN, "Stripped.Sequence", "Modified.Sequence"])
        places = facts.places.columns()
        labels = with_columns(labels, {"Start": places["Start"], "End": places["End"]}).take(self._molecules)
        self._compare(paths["peptide_comparisons.tsv"], Level.of(labels, ["Modified.Sequence"], self._molecules))
        return {}

    def write_cleavages(self, paths: dict[str, Path]) -> dict[str, int]:
        """Each has its surest test beside its quantities."""
        facts = self.facts
        starts, ends = (self._molecules[is_new[self._molecules]] for is_new in facts.ragged_ends)
        labels, holder = cleavages.cleavage_labels(facts.known, facts.places, starts, ends)
        level = Level.of(labels, cleavages.KEYS, holder)
        tests, cleavage = self._compare(paths["cleavage_comparisons.tsv"], level)
        best = best_rows(cleavage, -np.nan_to_num(numbers(tests["P.Value"]), nan=1.0))
        row = np.full(len(level.labels), -1)
        row[cleavage[best]] = best
        labels = with_columns(level.labels, {name: tests[name].take(pa.array(row, mask=row < 0)) for name in BEST_TEST})
        self._matrix(paths["cleavages.tsv"], Level(labels, level.member, level.group))
        return {}
