"""How sure a match's sites are, by the measure of the search: ptmRS on a spectrum that is read at its peak."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from unbraid.chemistry.unimod import neutral_losses
from unbraid.evidence.locating import Located
from unbraid.evidence.measuring import Measurer
from unbraid.evidence.ptmrs import WINDOWS, isoform_scores, match_isoform, ranked, tempered_shares
from unbraid.evidence.site_spectra import spectra_for
from unbraid.formats.libraries.peptidoforms import letters_of, modifications_of, residue_masses, residue_of
from unbraid.quantify.assays import labile_masses
from unbraid.runtime.kernels import Array, gather_ranges, kernel, signed, starts_of
from unbraid.statistics.tempering import TEMPERINGS, calibrated_tempering, tempering_likelihood
from unbraid.tables.columns import flat_column, numbers

USUAL_RESIDUES = {21: "STY"}  # by Unimod record; a library may happen to have a modification on only some of them
TOLERANCE_KERNELS = 2.5  # about the search's tolerance, in widths of the kernel in m/z


class Moves(NamedTuple):
    """Modification i can move to destination[start[i]:start[i + 1]], the first of which is where it is."""

    peptide: Array
    mass: Array
    start: Array
    destination: Array  # among all residues
    is_allowed: Array  # false on a decoy residue
    loss: Array  # on that destination


def carriers(entries: pa.Table) -> Array:
    """The sorted codes, 128 times a Unimod record plus a letter, of the residues that may carry each record."""
    mods = modifications_of(entries)
    start, letters = letters_of(entries["sequence"])
    on_residue = (mods.site > 0) & (mods.site <= np.diff(start)[mods.peptide])
    usual = [128 * record + ord(letter) for record, residues in USUAL_RESIDUES.items() for letter in residues]
    return np.union1d((128 * mods.unimod.astype(np.int64) + letters[residue_of(mods, start)])[on_residue], usual)


def _losses(code: Array) -> Array:
    codes, which = np.unique(code, return_inverse=True)
    known = neutral_losses() if len(codes) else {}
    return np.array([known.get((own // 128, chr(own % 128)), 0.0) for own in codes.tolist()])[which]


def possible_moves(entries: pa.Table, allowed: Array) -> Moves:
    """Of the modifications that another free residue could carry. A bare mass fits any, and a terminus stays.

    No ion shows the site of a labile group, so such an entry keeps the library's confidence.
    """
    mods = modifications_of(entries)
    start, letters = letters_of(entries["sequence"])
    on_residue = (mods.site > 0) & (mods.site <= np.diff(start)[mods.peptide])
    mods = mods.take(np.flatnonzero(on_residue & (labile_masses(entries)[mods.peptide] == 0)))
    source = residue_of(mods, start)
    length = np.diff(start)[mods.peptide]
    mod = np.arange(len(source)).repeat(length)
    residue = gather_ranges(start[mods.peptide], length)
    record = 128 * mods.unimod[mod].astype(np.int64)
    is_own = residue == source[mod]
    is_free = is_own | ~np.isin(residue, source)
    is_allowed = (record == 0) | np.isin(record + letters[residue], allowed)
    has_choice = np.bincount(mod, is_allowed & is_free, len(source)) > 1
    rows = np.flatnonzero(is_free & has_choice[mod])
    rows = rows[np.lexsort((~is_own[rows], mod[rows]))]
    # On a decoy residue a modification loses what it does on its own, so that it has as many ions.
    loss = _losses(record[rows] + letters[np.where(is_allowed, residue, source[mod])[rows]])
    first = starts_of(np.bincount(mod[rows], minlength=len(source))[has_choice])
    return Moves(mods.peptide[has_choice], mods.mass[has_choice], first, residue[rows], is_allowed[rows], loss)


@kernel
def _site_shares(
    moves: Moves,
    residues: tuple[Array, Array, Array],
    peaks: tuple[Array, Array, Array],
    spectrum: Array,
    tolerance: float,
) -> Array:
    """By modification and tempering: [0] the probability of its site, and [1] that of all real sites beside decoys."""
    start, all_masses, charge = residues
    peak_start, mz, intensity = peaks
    all_losses = np.zeros(len(all_masses))
    all_losses[moves.destination[moves.start[:-1]]] = moves.loss[moves.start[:-1]]
    shares = np.zeros((2, len(moves.peptide), len(TEMPERINGS)))
    for mod in range(len(moves.peptide)):
        peptide = moves.peptide[mod]
        own = slice(peak_start[spectrum[mod]], peak_start[spectrum[mod] + 1])
        seen = ranked(mz[own], intensity[own], tolerance)
        options = slice(moves.start[mod], moves.start[mod + 1])
        sites = moves.destination[options] - start[peptide]
        sought = np.zeros((len(sites), WINDOWS), np.int64)
        matched = np.zeros((len(sites), len(seen.mz)), np.bool_)
        for option in range(len(sites)):
            masses = all_masses[start[peptide] : start[peptide + 1]].copy()
            losses = all_losses[start[peptide] : start[peptide + 1]].copy()
            masses[sites[0]] -= moves.mass[mod]
            losses[sites[0]] = 0.0
            masses[sites[option]] += moves.mass[mod]
            losses[sites[option]] = moves.loss[options][option]
            match_isoform(seen, masses, losses, signed(charge[peptide]), sought[option], matched[option])
        is_real = moves.is_allowed[options]
        score = isoform_scores(seen, sought[is_real], matched[is_real])
        tempered_shares(np.arange(len(score)) == 0, np.zeros(len(score)), score, shares[0, mod])
        tempered_shares(is_real, np.zeros(len(sites)), isoform_scores(seen, sought, matched), shares[1, mod])
    return shares


def site_confidences(
    measurer: Measurer, entries: pa.Table, located: Located, allowed: Array, tempering: int | None
) -> Array:
    """The probability of each match's least sure site. Without a `tempering`, these matches calibrate their own."""
    confidence = np.ones(len(entries))
    moves = possible_moves(entries, allowed)
    if len(moves.peptide) == 0:
        return confidence
    rows = moves.peptide
    mz = numbers(entries["mz"])[rows]
    place = {"time": located.time[rows], "mobility": located.mobility[rows], "faims": located.faims[rows]}
    identity = {"contest": rows, "charge": numbers(entries["charge"])[rows], "theoretical_mz": mz}
    matches = pa.table(place | identity | {"feature": np.full(len(rows), -1)})
    spectra, spectrum = spectra_for(matches, measurer.store, measurer.precursors, measurer.shape)
    start, peak_mz = flat_column(spectra["mz"])
    peak_mz = (peak_mz / (1 + 1e-6 * measurer.fragment_calibration.offset)).astype(np.float32)
    peaks = start, peak_mz, flat_column(spectra["intensity"])[1]
    residues = *residue_masses(entries["sequence"], modifications_of(entries)), numbers(entries["charge"])
    on_site, on_real_site = _site_shares(
        moves, residues, peaks, spectrum, 1e-6 * TOLERANCE_KERNELS * measurer.fragment_ppm
    )
    if tempering is None:
        tempering = calibrated_tempering(tempering_likelihood(on_real_site))
    np.minimum.at(confidence, rows, on_site[:, tempering])
    return confidence
