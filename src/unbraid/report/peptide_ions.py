"""The ions by which a person judges a precursor: its ladder, its losses and markers, and what decides its sites."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from unbraid.chemistry.fragments import MASS_OF_CODE, NEUTRAL_LOSSES, fragment_ions, highest_possible_charge
from unbraid.chemistry.labile import LabileGroup, n_glycans, parse_labile
from unbraid.chemistry.masses import PROTON, WATER
from unbraid.chemistry.modifications import name_of, parse_rules
from unbraid.chemistry.unimod import specificities
from unbraid.formats.libraries import peptidoforms
from unbraid.models.intensities import Intensities, predict_heights
from unbraid.models.sequences import Sequences
from unbraid.models.slots import SHORTEST_SPECIFIC
from unbraid.runtime.kernels import Array
from unbraid.settings import IndexSettings, RefineSettings
from unbraid.tables.candidates import ION_SERIES

PHOSPHO = 21
OXIDATION = 35
# By Unimod record and residue: the immonium ions of phosphotyrosine and acetyllysine, the latter also less ammonia.
IMMONIUM_IONS = {(PHOSPHO, "Y"): (216.042022,), (1, "K"): (126.091340, 143.117889)}
RESIDUE_LOSSES = {"H2O": "STED", "NH3": "RKNQ"}
MODIFICATION_LOSSES = {"H3PO4": (PHOSPHO, "ST"), "CH4SO": (OXIDATION, "M")}
SAME_GROUP = 0.005  # Da
TRACED_IONS = 6
TRACED_OF_GROUP = 2


class Ion(NamedTuple):
    name: str
    kind: str  # b, y, loss or marker
    mz: float
    bond: int = -1  # from 0
    predicted: float = 0.0  # intensity, where the highest has 1
    decides: bool = False  # whether another site would give it another mass


class Site(NamedTuple):
    residue: int  # from 0
    name: str
    mass: float
    unimod: int


@dataclass(frozen=True)
class Peptide:
    labels: Mapping[str, Any]  # a row of precursors.parquet
    settings: Mapping[str, Any]
    intensities: Intensities

    @property
    def sequence(self) -> str:
        return str(self.labels["Stripped.Sequence"])

    @cached_property
    def sites(self) -> list[Site]:
        """A label that tells no mass gets what the precursor has left."""
        sequence, mods = peptidoforms.parse(pa.array([self.labels["Modified.Sequence"]]))
        bare = MASS_OF_CODE[peptidoforms.letters_of(sequence)[1]].sum() + WATER
        shift = (self.labels["Precursor.Mz"] - PROTON) * self.labels["Precursor.Charge"] - bare
        mods = peptidoforms.share_out(mods, mods.peptide, np.array([shift]))
        residues = peptidoforms.residue_of(mods, np.array([0, len(self.sequence)]))
        listed = zip(residues.tolist(), mods.mass.tolist(), mods.unimod.tolist(), strict=True)
        return [Site(at, name_of(record) if record else f"{mass:+.4f}", mass, record) for at, mass, record in listed]

    @cached_property
    def _labile(self) -> tuple[Site, LabileGroup] | None:
        parse, setting = {"labile": (parse_labile, "labile_mods"), "glycan": (n_glycans, "glycans")}.get(
            self.labels["FDR.Class"], (None, "")
        )
        groups = parse(self.settings.get(setting, getattr(RefineSettings(), setting))) if parse else ()
        fits = ((site, group) for site in self.sites for group in groups if abs(site.mass - group.mass) < SAME_GROUP)
        return next(fits, None)

    @cached_property
    def _masses(self) -> Array:
        """Of the residues, as fragments have them."""
        masses = MASS_OF_CODE[list(self.sequence.encode())]
        for site in self.sites:
            masses[site.residue] += self._labile[1].kept if self._labile and site == self._labile[0] else site.mass
        return np.asarray(masses)

    @cached_property
    def _deciding_bonds(self) -> set[int]:
        """Those between each site and the nearest residue on either side that could have its modification."""
        fixed = parse_rules(self.settings.get("fixed_mods", IndexSettings().fixed_mods), "--fixed-mods")
        variable = parse_rules(self.settings.get("variable_mods", "none"), "--variable-mods")
        bonds = set[int]()
        for site in self.sites:
            if any(abs(rule.mass - site.mass) < SAME_GROUP for rule in fixed) or self._labile:
                continue
            letters = "".join(rule.residues for rule in variable if abs(rule.mass - site.mass) < SAME_GROUP)
            letters = letters or "".join(own.residue for own in specificities() if own.record == site.unimod)
            taken = {other.residue for other in self.sites}
            free = [at for at, own in enumerate(self.sequence) if own in (letters or own) and at not in taken]
            first = max((at for at in free if at < site.residue), default=site.residue)
            last = min((at for at in free if at > site.residue), default=site.residue)
            bonds.update(range(first, last))
        return bonds

    @cached_property
    def ladder(self) -> list[Ion]:
        charge = self.labels["Precursor.Charge"]
        start = np.array([0, len(self.sequence)])
        letters = np.array(list(self.sequence.encode()), np.uint8)
        sequences = Sequences(start, letters, self._masses, np.array([charge], np.int8), np.zeros(1, np.int64))
        predicted = predict_heights(self.intensities, sequences) ** 2
        table = fragment_ions(start, self._masses, ION_SERIES)
        ions = []
        for slot, (series, number, mz) in enumerate(zip(table.series, table.number, table.mz, strict=True)):
            kind, own_charge = ION_SERIES[series]
            bond = slot // len(ION_SERIES)
            if own_charge <= highest_possible_charge(charge):
                name = f"{kind}{number}{'++' if own_charge > 1 else ''}"
                ions.append(Ion(name, kind, float(mz), bond, float(predicted[slot]), bond in self._deciding_bonds))
        return ions

    def _held(self, ion: Ion) -> range:
        return range(ion.bond + 1) if ion.kind == "b" else range(ion.bond + 1, len(self.sequence))

    def _losses(self) -> Iterator[Ion]:
        """Of singly charged ions, those of modifications first."""
        losing = {
            name: {site.residue for site in self.sites if site.unimod == record and self.sequence[site.residue] in on}
            for name, (record, on) in MODIFICATION_LOSSES.items()
            if not self._labile
        }
        losing |= {
            name: {at for at, own in enumerate(self.sequence) if own in on} for name, on in RESIDUE_LOSSES.items()
        }
        for name, residues in losing.items():
            for ion in self.ladder:
                if "+" not in ion.name and residues.intersection(self._held(ion)):
                    yield Ion(f"{ion.name}-{name}", "loss", ion.mz - NEUTRAL_LOSSES[name], ion.bond)

    def _markers(self) -> Iterator[Ion]:
        """A labile group's own pieces come last, after the unbroken peptide with what is left of the group."""
        if self._labile:
            group = self._labile[1]
            bare = self._masses.sum() + WATER - group.kept
            for number, stub in sorted(enumerate(group.stubs), key=lambda own: own[0] == 0):
                for charge in range(1, self.labels["Precursor.Charge"] + 1):
                    yield Ion(f"Y{number}{'+' * charge * (charge > 1)}", "marker", (bare + stub) / charge + PROTON)
            yield from (Ion(f"{mz:.3f}", "marker", mz) for mz in group.markers)
        for site in self.sites:
            for mz in IMMONIUM_IONS.get((site.unimod, self.sequence[site.residue]), ()):
                yield Ion(f"{site.name} {mz:.3f}", "marker", mz)

    @cached_property
    def ions(self) -> list[Ion]:
        """All of them. Of several that fit one peak, the earlier is the likelier."""
        return [*sorted(self.ladder, key=lambda ion: -ion.predicted), *self._markers(), *self._losses()]

    @cached_property
    def traced(self) -> list[Ion]:
        """Those whose chromatograms are drawn. They are chosen by the prediction, and so not for looking good."""
        specific = [ion for ion in self.ions if ion.predicted and len(self._held(ion)) >= SHORTEST_SPECIFIC]
        of_group = [ion for ion in self.ions if ion.name.startswith("Y")]
        return specific[:TRACED_IONS] + of_group[:TRACED_OF_GROUP]
