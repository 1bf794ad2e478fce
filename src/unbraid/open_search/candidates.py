"""From ranked hits to rows of the candidates table."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from unbraid.chemistry.masses import ISOTOPE_SPACING
from unbraid.open_search.engine import Tolerances
from unbraid.open_search.ion_matches import IonMatches, match_evidence, match_ions
from unbraid.open_search.parents import peptide_numbers
from unbraid.open_search.ranking import Hits, Ranking, hits_of
from unbraid.open_search.scoring import Queries
from unbraid.peptides.columns import Spelt, form_columns, spell_out
from unbraid.peptides.index import PeptideIndex
from unbraid.runtime.kernels import Array
from unbraid.tables.candidates import CANDIDATES
from unbraid.tables.columns import list_column, numbers
from unbraid.tables.spectra import SPECTRUM_FIELDS


class Matched(NamedTuple):
    hits: Hits
    spelt: Spelt
    ions: IonMatches
    precursor_ppm: Array  # left after the run's offset; NaN without a precursor


def match(index: PeptideIndex, queries: Queries, ranking: Ranking, tolerances: Tolerances) -> Matched:
    hits = hits_of(ranking)
    spelt = spell_out(index, hits.picks)
    charge = hits.picks.charge
    ions = match_ions(queries, hits.query, charge, spelt.residue_start, spelt.masses, 1e-6 * tolerances.fragment)
    measured = queries.precursor_mz[hits.query] - hits.isotope_error * ISOTOPE_SPACING / charge
    return Matched(hits, spelt, ions, 1e6 * (measured / spelt.mz - 1))


def candidate_rows(
    index: PeptideIndex, spectra: pa.Table, queries: Queries, ranking: Ranking, tolerances: Tolerances, parents: Array
) -> pa.Table:
    hits, spelt, ions, precursor_ppm = match(index, queries, ranking, tolerances)
    columns = {name: spectra[name].take(hits.query) for name, _ in SPECTRUM_FIELDS}
    start = queries.start - queries.start[0]
    summed = np.diff(
        np.append(0, np.cumsum(queries.intensity[queries.start[0] : queries.start[-1]], dtype=float))[start]
    )
    evidence = {
        "hyperscore": hits.hyperscore,
        "hyperscore_lead": hits.lead,
        "minus_log_expect": -hits.log_expect,
        "significance": np.arcsinh(-hits.log_expect),
        "log_rank": np.log1p(hits.rank),
        "log_candidates": np.log(hits.scored),
        "log_peaks": np.log(np.diff(start)[hits.query]),
        "log_precursor_intensity": np.log1p(numbers(columns["precursor_intensity"])),
        "precursor_error": np.nan_to_num(np.abs(precursor_ppm)) / tolerances.precursor,
        "has_isotope_error": hits.isotope_error > 0,
        "parent_found": (hits.picks.shift != 0)
        & np.isin(peptide_numbers(hits.picks.position, hits.picks.length), parents),
        "is_window_wide": np.isnan(precursor_ppm),
    } | match_evidence(ions, summed[hits.query], tolerances.fragment)
    columns |= {
        "contest": columns["spectrum"],
        "isotope_error": hits.isotope_error,
        "fragment_intensity": list_column(ions.start, ions.intensity**2),
        "fragment_ppm": list_column(
            ions.start, ions.ppm + np.float32(tolerances.fragment_offset) * (ions.intensity > 0)
        ),
    }
    evidence = {name: values.astype(np.float32) for name, values in evidence.items()}
    return CANDIDATES.table(columns | form_columns(index, hits.picks, spelt) | evidence)
