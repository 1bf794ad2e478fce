"""What is known of each reported precursor, beside its quantities."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.chemistry.enzymes import Enzyme, parse_enzyme
from unbraid.formats.libraries.peptidoforms import letters_of
from unbraid.peptides.mapping import apparent_enzyme
from unbraid.quantify.in_source import formed_in_source
from unbraid.quantify.places import Places, Proteins
from unbraid.quantify.proteins import Contaminants, is_unshared
from unbraid.quantify.study import Study
from unbraid.runtime.kernels import Array
from unbraid.runtime.parcels import Shared
from unbraid.settings import QuantifySettings
from unbraid.tables.columns import numbers, with_columns
from unbraid.tables.groups import group_numbers
from unbraid.tables.parquet import Metadata


def _enzyme(study: Study, search: Metadata) -> Enzyme | None:
    """The search's or, without one, that which the peptides show."""
    if "enzyme" in search:
        return None if search["specificity"] == "none" else parse_enzyme(search["enzyme"])
    sequences = study.reported.known["Stripped.Sequence"]
    rule = apparent_enzyme(*letters_of(sequences)) if len(sequences) else None
    return parse_enzyme(rule) if rule else None


@dataclass(frozen=True)
class Facts(Shared):
    study: Study
    settings: QuantifySettings
    contaminants: Contaminants
    enzyme: Enzyme | None
    places: Places
    in_source: Array

    @staticmethod
    def of(
        study: Study, settings: QuantifySettings, search: Metadata, fasta: Sequence[Path], index: Path | None
    ) -> "Facts":
        """`search` is the summary of one of its runs, if there was one."""
        enzyme = _enzyme(study, search)
        places = Places.of(study.reported.entries, study.reported.known, Proteins.read(fasta, index))
        return Facts(study, settings, Contaminants.of(settings, fasta), enzyme, places, formed_in_source(study, enzyme))

    @property
    def known(self) -> pa.Table:
        return self.study.reported.known

    @cached_property
    def is_contaminant(self) -> Array:
        return self.contaminants.of_groups(self.known)[0]

    @cached_property
    def ragged_ends(self) -> tuple[Array, Array]:
        return self.places.ragged_ends(self.enzyme)

    @cached_property
    def is_derived(self) -> Array:
        """A ragged or a shifted form may change on its own. A start without its methionine is the protein's own."""
        first, last = self.ragged_ends
        return (first & (self.places.before > 1)) | last | (np.nan_to_num(numbers(self.known["Mass.Shift"])) != 0)

    def counted(self, key: str) -> Array:
        """The precursors that count towards the quantity of their `key`. Derived ones do only where no other does."""
        counted = numbers(pc.not_equal(self.known[key], "")) & ~self.in_source
        counted &= self.settings.shared_peptides | is_unshared(self.known, key, self.study.fdr)
        group = group_numbers(self.known, [key])
        return np.asarray(counted & (~self.is_derived | (np.bincount(group, counted & ~self.is_derived)[group] == 0)))

    def of_precursors(self) -> pa.Table:
        """The published columns."""
        flags = {"Contaminant": self.is_contaminant, "In.Source": self.in_source}
        places = self.places.columns()
        return with_columns(
            pa.table({name: own.astype(np.int64) for name, own in flags.items()}),
            dict(zip(places.column_names, places.columns, strict=True)),
        )

    def of_proteins(self) -> pa.Table:
        """A row for each precursor."""
        passes = numbers(self.known["Global.Q.Value"]) <= self.study.fdr
        is_mixed = self.contaminants.of_groups(self.known)[1]
        return with_columns(
            self.places.protein_facts(passes, self.enzyme), {"Mixed.Contaminant": is_mixed.astype(np.int64)}
        )
