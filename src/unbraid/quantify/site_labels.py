"""The modification sites that a study's precursors carry."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unbraid.chemistry.labels import parse_labels
from unbraid.chemistry.modifications import is_label, name_of, parse_rules
from unbraid.formats.exports.matrices import PROTEIN
from unbraid.formats.libraries.peptidoforms import Modifications, letters_of, modifications_of, residue_of
from unbraid.quantify.labelled import SAME_LABEL
from unbraid.quantify.places import Places
from unbraid.runtime.kernels import Array
from unbraid.tables.columns import joined, numbers, whole
from unbraid.tables.groups import group_numbers

ALKYLATIONS = (4, 6, 24, 39, 108)  # Unimod records of what sample preparation puts on cysteine
# A library does not say what was fixed. That is taken to be what lies on nearly all of at least this many like sites.
FEWEST_SITES = 20
FIXED_SHARE = 0.95
MOST_MULTIPLICITY = 3  # stands for any more, as in MaxQuant
# Beside the letters of residues.
N_TERM = ord("[")
C_TERM = ord("]")


def _site_codes(mods: Modifications, start: Array, letters: Array) -> Array:
    is_c_term = mods.site > np.diff(start)[mods.peptide]
    return np.where(mods.site == 0, N_TERM, np.where(is_c_term, C_TERM, letters[residue_of(mods, start)]))


def _from_preparation(entries: pa.Table, fixed_mods: str | None, labels: str) -> Array:
    """For each modification of the entries, whether it is fixed, a label or an alkylation, and so no site."""
    mods = modifications_of(entries)
    start, letters = letters_of(entries["sequence"])
    code = _site_codes(mods, start, letters)
    records = np.unique(mods.unimod[mods.unimod > 0])
    found = np.isin(mods.unimod, [record for record in records.tolist() if is_label(record)])
    found |= (code == ord("C")) & np.isin(mods.unimod, ALKYLATIONS)
    rules = [rule for rules in parse_labels(labels).values() for rule in rules]
    for rule in (*rules, *parse_rules(fixed_mods or "none", "--fixed-mods")):
        own = [N_TERM if "n-" in rule.terminus else C_TERM] if rule.terminus else list(rule.residues.encode())
        found |= np.isin(code, own) & (np.abs(mods.mass - rule.mass) < SAME_LABEL)
    if fixed_mods is None:
        sites = np.bincount(letters, minlength=128)
        sites[[N_TERM, C_TERM]] = len(entries)
        kind = np.unique(128 * np.rint(100 * mods.mass) + code, return_inverse=True)[1]
        found |= (sites[code] >= FEWEST_SITES) & (np.bincount(kind)[kind] >= FIXED_SHARE * sites[code])
    return found


def _names(mods: Modifications, rows: pa.Table) -> pa.Array:
    """As sites.tsv has them: Unimod's, or the search's for its shift, or else the mass."""
    records, record = np.unique(mods.unimod, return_inverse=True)
    of_records = pa.array([name_of(own) if own else "" for own in records.tolist()], pa.string()).take(record)
    of_search = pc.replace_substring_regex(whole(rows["Mass.Shift.Name"]).fill_null(""), r" \| .*", "")
    is_shift = np.abs(numbers(rows["Mass.Shift"]) - mods.mass) < SAME_LABEL
    of_mass = pa.array(np.char.mod("%+.4f", mods.mass), pa.string())
    is_named = is_shift & numbers(pc.not_equal(of_search, ""))
    return pc.if_else(mods.unimod > 0, of_records, pc.if_else(is_named, of_search, of_mass))


def site_labels(
    entries: pa.Table, known: pa.Table, places: Places, fixed_mods: str | None, labels: str
) -> tuple[pa.Table, Array]:
    """A row for each modification of each entry, and that entry. `fixed_mods` is the search's, if that is known.

    Peptides that cover one place in a protein share its `site`. Where the place is not known, each has its own.
    `Multiplicity` counts the modifications of that kind on the entry.
    """
    kept = ~_from_preparation(entries, fixed_mods, labels)
    mods = Modifications(*(column[kept] for column in modifications_of(entries)))
    start, letters = letters_of(entries["sequence"])
    name = pc.if_else(mods.unimod > 0, joined("UniMod:", mods.unimod), joined(mods.mass.round(4)))
    before = places.before[mods.peptide]
    rows = known.take(mods.peptide).combine_chunks()
    residue = residue_of(mods, start) - start[mods.peptide]
    position = before + residue + 1
    kind = group_numbers(pa.table({"entry": mods.peptide, "name": name}), ["entry", "name"])
    columns = {title: rows[title] for title in PROTEIN} | {
        "Position": pa.array(position, mask=before < 0),
        "Residue": pa.array(letters[residue_of(mods, start)].view("S1")).cast("string"),
        "Modification": name,
        "Stripped.Sequence": rows["Stripped.Sequence"],
        "Peptide.Position": mods.site,
        "Modification.Name": _names(mods, rows),
        "UniMod": mods.unimod,
        "Sequence.Window": places.windows(mods.peptide, residue),
        "Multiplicity": np.bincount(kind)[kind].clip(0, MOST_MULTIPLICITY),
        "site": pc.if_else(before < 0, joined(rows["Stripped.Sequence"], mods.site), joined(position)),
    }
    return pa.table(columns), mods.peptide
