"""Runs to rescore, from candidates files or Percolator input, and back to Percolator input."""

import re
import zlib
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from unbraid.chemistry.masses import PROTON, RESIDUE_MASSES, WATER
from unbraid.errors import InputError
from unbraid.formats.exports.pin import Pin, read_pin
from unbraid.runtime.files import run_name
from unbraid.runtime.kernels import Array, starts_of
from unbraid.statistics.learner import finite
from unbraid.statistics.rescore import Competition
from unbraid.statistics.siblings import Siblings
from unbraid.tables.candidates import CANDIDATES, DECOY_PREFIX, OPTIONAL_COLUMNS, PARENT_COLUMNS, PLACEMENT_FIELDS
from unbraid.tables.columns import list_column, numbers
from unbraid.tables.groups import group_numbers
from unbraid.tables.parquet import Metadata, open_table, read_rows, reading

CARRIED = [*CANDIDATES.schema.names, *dict(PLACEMENT_FIELDS), "tells_protein", *OPTIONAL_COLUMNS]
NOTED_SETTINGS = (
    *("fixed_mods", "labels", "joined", "enzyme", "specificity"),
    *("variable_mods", "missed_cleavages", "search", "min_shift", "max_shift", "offsets"),  # for mzIdentML
)
PIN_SUFFIX = re.compile(r"\.pin(\.gz)?$", re.IGNORECASE)
FOREIGN_DECOY_PREFIX = r"(?i)^(###rev###|(rev|reverse|reversed|decoy|random|shuffled|xxx)[_\-]+)"
CHARGE_FLAG = re.compile(r"(?:charge_?|z=?)(\d{1,2})(?:_or_more)?", re.IGNORECASE)


class StoredEvidence(Sequence[Array]):
    """The finite evidence columns of a candidates file. Each is read when it is asked for, and not kept."""

    def __init__(self, path: Path, names: list[str]) -> None:
        self._path = path
        self._names = names

    def __reduce__(self) -> tuple[Any, ...]:
        return StoredEvidence, (self._path, self._names)

    @cached_property
    def _file(self) -> pq.ParquetFile:
        return open_table(self._path, CANDIDATES)[0]

    def __len__(self) -> int:
        return len(self._names)

    def __getitem__(self, place: Any) -> Any:
        name = self._names[place]
        with reading(self._path, CANDIDATES):
            values = self._file.read([name], use_threads=False)[name]
        return finite(numbers(values.cast(pa.float32(), safe=False)))


class RunCandidates(NamedTuple):
    """Each array has a value for each candidate."""

    name: str
    candidates: Callable[[Array, list[str]], pa.Table]  # reads some rows of some of the CARRIED columns
    pair: Array
    evidence_names: list[str]
    evidence: Sequence[Array]  # finite
    fixed_name: str
    fixed: Array
    competition: Competition
    entrapment_ratio: float = 0.0
    is_multiplexed: bool = False
    allowance: float | None = None  # for relatives, as refine has measured it
    siblings: Siblings | None = None
    notes: Mapping[str, Any] = {}  # what later stages need of the candidates' metadata; it joins the run's summary


def read_runs(path: Path) -> list[RunCandidates]:
    """The run in a file; a .pin may name several."""
    return _pin_runs(path) if PIN_SUFFIX.search(path.name) else [_candidates_run(path)]


def _fixed_score(values: Array) -> Array:
    """A candidate that lacks the score ranks last."""
    return finite(np.where(np.isnan(values), -np.inf, values))


def _carried(path: Path, rows: Array, columns: list[str]) -> pa.Table:
    with open_table(path, CANDIDATES)[0] as file, reading(path, CANDIDATES):
        wanted = np.zeros(file.metadata.num_rows, bool)
        wanted[rows] = True
        table = read_rows(file, wanted, [name for name in columns if name in file.schema_arrow.names])
    return table.take(np.searchsorted(np.flatnonzero(wanted), rows))


def _in_order_of_appearance(values: Array) -> Array:
    """As `group_numbers`, in a third of its memory."""
    _, first, inverse = np.unique(values, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse]


def _notes(metadata: Metadata) -> Metadata:
    settings = metadata.get("settings", {})
    notes = {name: value for name, value in settings.items() if name in NOTED_SETTINGS}
    measured = "warnings", "site_likelihood", "marker_ions", "tolerances", "lacks_b_and_y"
    return notes | {name: metadata[name] for name in measured if metadata.get(name)}


def _candidates_run(path: Path) -> RunCandidates:
    file, metadata = open_table(path, CANDIDATES)
    stored = file.schema_arrow.names
    remedy = "Make it with `unbraid open-search` or `unbraid refine`"

    def column(name: str) -> pa.ChunkedArray:
        return file.read([name], use_threads=False)[name]

    with file, reading(path, CANDIDATES):
        if missing := [key for key in ("run", "evidence", "fixed_score") if key not in metadata]:
            raise InputError(path, f"its metadata lacks {', '.join(missing)}", remedy)
        fixed_name = metadata["fixed_score"]
        names = list(dict.fromkeys([*metadata["evidence"], fixed_name]))
        if missing := [name for name in names if name not in stored]:
            raise InputError(path, f"it lacks the evidence columns {', '.join(missing)}", remedy)
        pair = numbers(column("pair"))
        siblings = None
        if set(PARENT_COLUMNS) <= set(stored):
            siblings = Siblings.of(pair, *(numbers(column(name)) for name in PARENT_COLUMNS))
        return RunCandidates(
            metadata["run"],
            partial(_carried, path),
            pair,
            names,
            StoredEvidence(path, names),
            fixed_name,
            _fixed_score(numbers(column(fixed_name))),
            Competition(_in_order_of_appearance(numbers(column("contest"))), numbers(column("decoy"))),
            metadata.get("entrapment_ratio", 0.0),
            metadata.get("acquisition") == "dia",
            metadata.get("relatives", {}).get("allowance"),
            siblings,
            _notes(metadata),
        )


def _twin_key(sequence: str) -> int:
    """Reversing or shuffling a peptide keeps its composition, so that serves as the pair."""
    return zlib.crc32("".join(sorted(sequence.replace("I", "L"))).encode())


def _charges(pin: Pin) -> Array:
    charge = np.zeros(len(pin.scan), np.int8)
    for name, values in pin.features.items():
        if flag := CHARGE_FLAG.fullmatch(name):
            charge[values == 1] = int(flag[1])
        elif name.lower() in ("charge", "z", "precursor_charge"):
            known = (values >= 1) & (values < 100)
            charge[known] = values[known]
    return charge


def _mass_offset(pin: Pin) -> float:
    """Engines write either neutral or singly protonated masses; unmodified peptides tell which. NaN if neither."""
    plain = pc.match_substring_regex(pin.modified_sequence, f"^[{''.join(RESIDUE_MASSES.keys() - {'C'})}]+$")
    rows = np.flatnonzero(numbers(plain) & np.isfinite(pin.calculated_mass))[:200]
    masses = [
        sum(map(RESIDUE_MASSES.__getitem__, text)) + WATER for text in pin.modified_sequence.take(rows).to_pylist()
    ]
    offset = np.median(pin.calculated_mass[rows] - masses) if len(rows) else np.nan
    return next((known for known in (0.0, PROTON) if abs(offset - known) < 0.1), np.nan)


def _protein_columns(pin: Pin) -> dict[str, pa.Array]:
    """Decoys' proteins get our prefix, and targets lose any decoy protein listed with them."""
    row = numbers(pc.list_parent_indices(pin.proteins))
    names = pin.proteins.flatten()
    bare = pc.replace_substring_regex(names, FOREIGN_DECOY_PREFIX, "")
    kept = numbers(pc.not_equal(bare, "")) & (pin.decoy[row] | numbers(pc.equal(bare, names)))
    names = pc.if_else(pin.decoy[row], pc.binary_join_element_wise(DECOY_PREFIX, bare, ""), bare).filter(kept)
    starts = starts_of(np.bincount(row[kept], minlength=len(pin.scan)))
    return {"proteins": list_column(starts, names), "genes": list_column(starts, pa.repeat("", len(names)))}


def _pin_candidates(pin: Pin) -> pa.Table:
    count = len(pin.scan)
    charge = _charges(pin)
    offset = _mass_offset(pin)
    sequence = pc.replace_substring_regex(pin.modified_sequence, r"\[[^\]]*\]|\([^)]*\)|[^A-Z]", "")
    distinct = sequence.dictionary_encode()
    pair = np.array([_twin_key(text) for text in distinct.dictionary.to_pylist()], np.int64)[numbers(distinct.indices)]
    known_charge = np.where(charge > 0, charge, np.nan)
    no_values = list_column(np.zeros(count + 1, np.int32), np.empty(0))
    return CANDIDATES.table(
        {
            **dict.fromkeys(
                ("mobility", "faims", "variable_mods", "isotope_error", "mass_shift", "shift_site"),
                np.zeros(count),
            ),
            **dict.fromkeys(("precursor_intensity", "window_low", "window_high"), np.full(count, np.nan)),
            **dict.fromkeys(("residue_masses", "fragment_intensity"), no_values),
            **_protein_columns(pin),
            **dict.fromkeys(("spectrum", "contest"), pin.scan),
            "time": pin.retention_time * 60,
            "precursor_mz": (pin.measured_mass - offset) / known_charge + PROTON,
            "theoretical_mz": (pin.calculated_mass - offset) / known_charge + PROTON,
            "feature": np.full(count, -1),
            "charge": charge,
            "sequence": sequence,
            "modified_sequence": pin.modified_sequence,
            "decoy": pin.decoy,
            "pair": pair,
            "fdr_class": pa.repeat("all", count),
        }
    )


def _best_feature(features: dict[str, Array], competition: Competition) -> tuple[str, Array]:
    """The feature, as it is or negated, that accepts the most targets."""
    choices = [(name, sign) for name in features for sign in (1, -1)]
    name, sign = max(choices, key=lambda choice: competition.merit(_fixed_score(choice[1] * features[choice[0]])))
    return name if sign > 0 else f"-{name}", _fixed_score(sign * features[name])


def _taken(table: pa.Table, rows: Array, columns: list[str]) -> pa.Table:
    return table.select([name for name in columns if name in table.column_names]).take(rows)


def _pin_runs(path: Path) -> list[RunCandidates]:
    pin = read_pin(path)
    if len(pin.decoy) and not pin.decoy.any():
        raise InputError(path, "it has no decoy (Label -1), so no error rate can be estimated", "Search with decoys")
    candidates = _pin_candidates(pin)
    keys = pa.table({"file": pin.file_name, "scan": pin.scan, "mass": pin.measured_mass})
    source = group_numbers(keys, ["file"])
    names = [run_name(Path(PureWindowsPath(name).name or "run")) for name in pin.file_name.unique().to_pylist()]
    if len(names) < 2:
        names = [PIN_SUFFIX.sub("", path.name) or "run"]
    runs = []
    for number, name in enumerate(names):
        rows = np.flatnonzero(source == number)
        competition = Competition(group_numbers(keys.take(rows), ["scan", "mass"]), pin.decoy[rows])
        features = {feature: values[rows] for feature, values in pin.features.items()}
        own = candidates.take(rows)
        evidence = list(map(finite, features.values()))
        fixed_name, fixed = _best_feature(features, competition)
        runs.append(
            RunCandidates(
                name,
                partial(_taken, own),
                numbers(own["pair"]),
                list(features),
                evidence,
                fixed_name,
                fixed,
                competition,
            )
        )
    return runs


def as_pin(run: RunCandidates) -> Pin:
    table = run.candidates(np.arange(len(run.pair)), CANDIDATES.schema.names)
    spectrum = run.competition.spectrum
    charge = numbers(table["charge"])
    measured, calculated = (
        (numbers(table[mz]) - PROTON) * charge + PROTON for mz in ("precursor_mz", "theoretical_mz")
    )
    # Percolator tells spectra apart by scan and mass, so candidates of different charge must share one mass.
    measured = np.where(np.isnan(measured), calculated, measured)[np.unique(spectrum, return_index=True)[1]][spectrum]
    scan = numbers(table["spectrum"])
    own = numbers(table["spectrum"]) == numbers(table["contest"])
    return Pin(
        run.competition.decoy,
        np.where(own, scan, scan.max(initial=0) + 1 + spectrum),
        measured,
        calculated,
        numbers(table["time"]) / 60,
        pa.repeat("", len(table)),
        dict(zip(run.evidence_names, run.evidence, strict=True)),
        table["modified_sequence"].combine_chunks(),
        table["proteins"].combine_chunks(),
    )
