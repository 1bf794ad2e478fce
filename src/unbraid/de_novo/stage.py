"""The de-novo stage."""

import logging
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from threadpoolctl import threadpool_limits

from unbraid.de_novo.alphabet import Alphabet, make_alphabet
from unbraid.de_novo.confidence import UNFIT_SHARE, Confidence, Tested, calibrate, shipped_confidence
from unbraid.de_novo.reader import Reader
from unbraid.de_novo.rows import result_rows, whole_q_values
from unbraid.de_novo.run_model import SequencingModel, first_model, learn
from unbraid.de_novo.sequencer import Sequencer
from unbraid.de_novo.teaching import blind_tests, evenly, explained, known_peptides, read_matches, self_taught
from unbraid.errors import InputError
from unbraid.evidence.measuring import Measurer
from unbraid.models.shipped import shipped
from unbraid.models.signal import SignalModel
from unbraid.peptides.index import PeptideIndex
from unbraid.peptides.sequenceable import check_sequenceable
from unbraid.raw.shape import TRAP_PPM, PeakShape
from unbraid.runtime.files import refuse_overwrite
from unbraid.runtime.kernels import Array
from unbraid.runtime.paths import takes_text_paths
from unbraid.runtime.progress import track
from unbraid.runtime.tasks import workers
from unbraid.settings import Settings
from unbraid.tables.columns import numbers, with_columns
from unbraid.tables.de_novo import DE_NOVO, SHIPPED_CALIBRATION
from unbraid.tables.features import FeatureFile
from unbraid.tables.parquet import Metadata, open_table, read_rows, reading, write_table
from unbraid.tables.spectra import SPECTRA, SPECTRUM_FIELDS
from unbraid.tables.store import RunStore

# Budgets: matches that teach, and those of them that are sequenced blind; the spectra of each round without matches.
MOST_KNOWN = 5000
MOST_TESTED = 2000
TRIAL_ROUNDS = (300, 1500)
SPECTRA_PER_BLOCK = 10_000
FEWEST_MATCHES = 100  # with fewer, a run teaches itself, and its sequences get no q-value
REPORTED_CHANCES = (0, 0.1, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95)
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class SequencedRun:
    file: pq.ParquetFile  # of spectra
    store: RunStore
    features: FeatureFile
    matches: pa.Table
    alphabet: Alphabet
    settings: Settings

    @property
    def shape(self) -> PeakShape | None:
        return None if self.store.metadata["acquisition"] == "dda" else PeakShape(**self.features.metadata["shape"])

    def spectra(self, rows: Array) -> pa.Table:
        """In rising order."""
        wanted = np.bincount(rows, minlength=self.file.metadata.num_rows) > 0
        return read_rows(self.file, wanted, SPECTRA.schema.names)

    def reader(self, model: SequencingModel) -> Reader:
        sequencer = Sequencer(self.alphabet, model, shipped("de_novo_bonds"), self.settings.search)
        if self.shape is None:
            return Reader(sequencer, None, self.matches)
        precursors = self.features.precursors()
        signal = SignalModel.of(self.store, precursors, self.shape, (model.precursors, model.fragments))
        return Reader(sequencer, Measurer(self.store, precursors, signal), self.matches)


def _self_taught(run: SequencedRun, heads: pa.Table) -> SequencingModel:
    """From the spectra of the highest precursors. A first, small round finds the run's mass errors."""
    model = first_model(run.settings.search)
    rows = np.random.default_rng(0).permutation(heads.num_rows)
    rows = rows[
        np.lexsort((-numbers(heads["precursor_intensity"])[rows], np.isnan(numbers(heads["precursor_mz"]))[rows]))
    ]
    for count in TRIAL_ROUNDS:
        model = self_taught(run.reader(model), run.spectra(rows[:count]))
    return model


def _winners(run: SequencedRun, reader: Reader, rows: Array) -> Iterator[pa.Table]:
    blocks = np.array_split(rows, len(rows) // SPECTRA_PER_BLOCK + 1)
    for block in track(blocks, f"{run.store.run}: de-novo", len(blocks)):
        yield reader.read(run.spectra(block)).drop_columns("peaks")


def _summary(confidence: Confidence, matched: Tested) -> Metadata:
    """How the blind matches fared. Each was judged by weights that it did not help to fit."""
    chance = confidence.of_sequences(matched.winners)
    level = np.searchsorted(REPORTED_CHANCES, chance, "right") - 1
    levels = [
        {
            "count": int(own.sum()),
            "claimed": round(chance[own].mean(), 4),
            "right": round(matched.is_right[own].mean(), 4),
        }
        for own in (level == number for number in np.unique(level))
    ]
    counts = {"tested": len(chance), "exact": int(matched.is_right.sum())}
    return {"calibration": "run", **counts, "unfit_share": UNFIT_SHARE, "levels": levels}


def _sequence(run: SequencedRun) -> tuple[pa.Table, Confidence, Metadata]:
    """The winners of the unexplained spectra, what tells their confidence, and how that was found."""
    heads = run.file.read([*dict(SPECTRUM_FIELDS), "charge"], use_threads=False)
    pairs = explained(heads, run.matches, run.shape)
    has_precursor = numbers(heads["precursor_mz"]) > 0
    pairs = pairs.where(has_precursor[pairs.spectrum])
    unexplained = np.flatnonzero(~np.isin(numbers(heads["spectrum"]), numbers(run.matches["spectrum"])))
    unexplained = np.setdiff1d(unexplained, pairs.spectrum)
    summary = {"spectra": heads.num_rows, "unexplained": len(unexplained)}
    rows, known = known_peptides(heads, run.matches, pairs, MOST_KNOWN)
    if len(rows) < FEWEST_MATCHES:
        log.warning(SHIPPED_CALIBRATION.format(run=run.store.run))
        reader = run.reader(_self_taught(run, heads))
        winners = pa.concat_tables(_winners(run, reader, unexplained))
        return winners, shipped_confidence(), summary | {"calibration": "shipped"}
    spectra = run.spectra(rows)
    tested = evenly(len(rows), MOST_TESTED)
    reader = run.reader(learn(first_model(run.settings.search), spectra, known))
    matched, altered = blind_tests(reader, spectra.take(tested), known.take(tested))
    winners = pa.concat_tables(_winners(run, reader, unexplained))
    confidence = calibrate(matched, altered)
    return winners, confidence, summary | _summary(confidence, matched)


@takes_text_paths
def de_novo(
    spectra: Path,
    features: Path,
    store: Path,
    out: Path,
    settings: Settings = Settings(),
    *,
    psms: Path | None = None,
    index: Path | None = None,
    threads: int | None = None,
) -> dict[str, int]:
    """Sequence the spectra of one run that its database matches leave unexplained, or all of them without `psms`.

    `spectra`, `features` and `store` are the run's files from demux, trace4d and convert. `psms` is from percolate, and
    its matches also calibrate the error rate. `index` gives the nearest peptides, and its enzyme and modifications
    take the place of those in `settings`. Writes a row for each spectrum that any sequence fits, and returns counts.
    """
    refuse_overwrite([out], [spectra, features, store, psms, index])
    peptides = PeptideIndex(index) if index else None
    raw = RunStore(store)
    chemistry = peptides.settings if peptides else settings.index
    traced = FeatureFile(features, raw)
    check_sequenceable(chemistry)
    if traced.metadata["shape"]["ms2_ppm"] > TRAP_PPM:
        log.warning("%s: its fragments are from an ion trap, and too inexact to be sequenced well.", raw.run)
    alphabet, spelling = make_alphabet(chemistry)
    file, metadata = open_table(spectra, SPECTRA)
    # Sums inside BLAS depend on its thread count.
    with workers(threads), file, reading(spectra, SPECTRA), threadpool_limits(1, "blas"):
        if metadata["run"] != raw.run or metadata["features"] != traced.identity:
            cause = f"these spectra of '{metadata['run']}' do not come from {features}"
            raise InputError(spectra, cause, "Give the spectra that demux made from these features")
        run = SequencedRun(file, raw, traced, read_matches(psms, raw.run), alphabet, settings)
        winners, confidence, summary = _sequence(run)
    rows = result_rows(raw.run, winners, confidence, spelling, peptides, settings.de_novo.min_residue_confidence)
    q = whole_q_values(rows) if summary["calibration"] == "run" else pa.nulls(len(rows), pa.float64())
    rows = with_columns(rows, dict.fromkeys(("Q.Value", "Global.Q.Value"), q))
    stated = asdict(chemistry) | asdict(settings.de_novo)
    write_table(out, DE_NOVO, rows, {"settings": stated, "runs": {raw.run: summary}})
    counts = {"sequenced": rows.num_rows, "whole": int(np.count_nonzero(numbers(rows["Gaps"]) == 0))}
    log.info(f"{raw.run}: {counts['sequenced']:,} spectra sequenced de novo, {counts['whole']:,} of them without a gap")
    return counts
