"""Building the peptide index from FASTA files, a slice of mass at a time."""

import errno
import json
import logging
import shutil
import zlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np

from unbraid import __version__
from unbraid.chemistry.enzymes import parse_enzyme
from unbraid.errors import InputError
from unbraid.formats.fasta import Protein, named_files, read_fasta
from unbraid.formats.fasta_size import MOST_RESIDUES
from unbraid.peptides.digest import FULLY_SPECIFIC, DigestRules, PeptideSpans, census, digest
from unbraid.peptides.entrapment import shuffled_twins
from unbraid.peptides.forms import Chemistry, count_mods, list_forms, tabulate
from unbraid.peptides.index import DESCRIPTION, FORMAT, FORMAT_VERSION, Forms, save_arrays
from unbraid.peptides.proteome import Proteome, make_proteome
from unbraid.runtime.files import refuse_overwrite, written_whole
from unbraid.runtime.kernels import Array
from unbraid.runtime.parcels import Shared
from unbraid.runtime.paths import takes_text_paths
from unbraid.runtime.progress import track
from unbraid.runtime.resources import available_memory
from unbraid.runtime.tasks import in_order, workers
from unbraid.settings import IndexSettings
from unbraid.tables.candidates import ENTRAPMENT_PREFIX

BYTES_PER_FORM = 22  # stored
BYTES_BUILDING = 160  # while a slice is built
BYTES_PER_RESIDUE = 12  # for the proteome
LARGEST_SLICE = 4_000_000
SMALLEST_SLICE = 1_000
MOST_FORMS = 5_000_000_000
FEWEST_SLICES = 4  # each is a task
USUAL_FORMS = 2  # of a peptide; where there are more, they are listed a second time
MASS_BITS = 22
PLACE_BITS = 24
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Slicer(Shared):
    proteome: Proteome
    chemistry: Chemistry
    settings: IndexSettings
    by_mass: Array  # occurrences at each nominal mass
    largest: int
    first_entrapment: int  # position in the proteome

    def _list(self, peptides: PeptideSpans, limit: int, capacity: int) -> tuple[int, Array, Array, Array]:
        arrays = np.empty(capacity), np.empty(capacity, np.int32), np.empty(capacity, np.int64)
        most_mods = self.settings.max_variable_mods
        return list_forms(self.chemistry, self.proteome.letters, *peptides, most_mods, limit, *arrays), *arrays

    def ranges(self, low: int, high: int, pieces: int) -> list[tuple[int, int]]:
        so_far = np.cumsum(self.by_mass[low:high])
        cuts = low + np.searchsorted(so_far, so_far[-1] * np.arange(1, pieces) / pieces)
        edges = np.unique([low, *cuts.clip(low + 1, high - 1), high]).tolist() if high - low > 1 else [low, high]
        return [(a, b) for a, b in pairwise(edges) if self.by_mass[a:b].any()]

    def estimate_forms(self) -> int:
        """From the peptides of a few masses spread over the whole range."""
        so_far = np.cumsum(self.by_mass)
        masses = np.searchsorted(so_far, so_far[-1] * np.array([0.15, 0.5, 0.85])).tolist()
        samples = [digest(self.proteome, DigestRules.of(self.settings), m, m + 1, self.by_mass[m]) for m in masses]
        return int(so_far[-1] * np.mean([self._list(one, 10**8, 0)[0] / len(one.position) for one in samples]))

    def write(self, folder: Path, masses: tuple[int, int]) -> tuple[dict[str, int], Counter[str]]:
        """Store the forms of a nominal mass range, in several slices if they are many, and return their checksums."""
        low, high = masses
        peptides = digest(self.proteome, DigestRules.of(self.settings), low, high, self.by_mass[low:high].sum())
        limit = self.largest if high - low > 1 else 2**PLACE_BITS - 1
        count, mass, peptide, mods = self._list(peptides, limit, min(USUAL_FORMS * len(peptides.position), limit))
        if count > limit and high - low == 1:
            cause = f"the peptides of {low} Da alone have over {limit:,} forms"
            raise InputError("--variable-mods", cause, "Allow fewer modifications, or lower --max-variable-mods")
        if count > limit:
            halves = [self.write(folder, half) for half in self.ranges(low, high, 2)]
            checksums = {name: checksum for written, _ in halves for name, checksum in written.items()}
            return checksums, sum((counts for _, counts in halves), Counter())
        if count > len(mass):
            _, mass, peptide, mods = self._list(peptides, limit, count)
        # Sorting one packed key is several times as quick as an argsort.
        key = np.sort(np.rint(mass[:count] * 2**MASS_BITS).astype(np.int64) << PLACE_BITS | np.arange(count))
        order = key & (2**PLACE_BITS - 1)
        mass = (key >> PLACE_BITS) / 2**MASS_BITS
        peptide = peptide[order]
        forms = Forms._make([mass, *(column[peptide] for column in peptides), mods[order]])
        checksums = save_arrays(folder, f"slice-{low:05}", forms)
        counts = Counter(peptides=len(peptides.position), forms=count)
        counts["entrapment_peptides"] = int((peptides.position >= self.first_entrapment).sum())
        by_mods = np.bincount(count_mods(forms.mods[forms.flags & FULLY_SPECIFIC > 0]))
        return checksums, counts + Counter({f"specific_forms_with_{n}_mods": int(c) for n, c in enumerate(by_mods)})


def _targets(fasta: Sequence[Path], settings: IndexSettings) -> tuple[list[Protein], int]:
    """And how many are in the usual files. These come first, so a peptide that both kinds hold is theirs."""
    separate = named_files(fasta, settings.separate_fasta, "--separate-fasta")
    usual = [path for path in fasta if path not in separate]
    if separate and not usual:
        raise InputError("--separate-fasta", "it names all the FASTA files", "Give the usual proteome to --fasta too")
    targets = read_fasta([*usual, *separate])
    if not parse_enzyme(settings.enzyme):
        lengths = np.array([len(entry.sequence) for entry in targets])
        if left_out := np.count_nonzero((lengths < settings.min_length) | (lengths > settings.max_length)):
            log.warning("index: %d entries are outside --min-length and --max-length, and are left out", left_out)
    return targets, len(read_fasta(usual)) if separate else len(targets)


def _database(
    targets: list[Protein], fasta: Sequence[Path], foreign: Sequence[Path], settings: IndexSettings
) -> tuple[list[Protein], int]:
    """The targets, then the entrapment proteins, and the position in the proteome at which those begin."""
    traps = read_fasta(foreign) if foreign else shuffled_twins(targets, settings) if settings.entrapment else []
    proteins = targets + [trap._replace(name=ENTRAPMENT_PREFIX + trap.name) for trap in traps]
    if sum(len(protein.sequence) + 1 for protein in proteins) > MOST_RESIDUES:
        raise InputError(fasta[0], f"the database has over {MOST_RESIDUES:,} residues", "Search a smaller one")
    return proteins, 1 + sum(len(protein.sequence) + 1 for protein in targets)


def _check_room(slicer: Slicer, out: Path) -> int:
    forms = slicer.estimate_forms()
    folder = next(parent for parent in out.absolute().parents if parent.exists())
    size = forms * BYTES_PER_FORM
    free = shutil.disk_usage(folder).free
    cause = f"the index would hold about {forms:,} peptide forms in {size / 2**20:,.0f} MB"
    if forms > MOST_FORMS:
        remedy = "Allow fewer modifications, missed cleavages or lengths, or use a smaller FASTA"
        raise InputError(out, f"{cause}, and the limit is {MOST_FORMS:,} forms", remedy)
    if size > free:
        raise OSError(errno.ENOSPC, f"{cause}, and {free / 2**20:,.0f} MB are free", str(out))
    return forms


@takes_text_paths
def build_index(
    fasta: Sequence[Path],
    out: Path,
    settings: IndexSettings = IndexSettings(),
    *,
    entrapment_fasta: Sequence[Path] = (),
    memory: int | None = None,
    threads: int | None = None,
) -> dict[str, int]:
    """Digest the proteins and store the index in the folder `out`. `memory` is a limit in bytes."""
    refuse_overwrite([out], [*fasta, *entrapment_fasta])
    if out.exists() and not (out / DESCRIPTION).is_file() and (out.is_file() or any(out.iterdir())):
        raise InputError(out, "something other than a peptide index is there", "Choose another output path")
    chemistry = tabulate(settings)
    targets, first_separate = _targets(fasta, settings)
    proteins, first_entrapment = _database(targets, fasta, entrapment_fasta, settings)
    proteome = make_proteome(proteins, settings)
    by_mass, skipped = census(proteome, DigestRules.of(settings))
    if skipped:
        log.info("index: skipped %d peptides that hold B, J, X or Z", skipped)
    if not by_mass.any():
        cause = f"no peptide of {settings.min_length} to {settings.max_length} residues comes from it"
        raise InputError(fasta[0], cause, "Check the file, --enzyme, --min-length and --max-length")

    fixed = len(proteome.letters) * BYTES_PER_RESIDUE
    per_form = 2 * BYTES_BUILDING
    largest = min(LARGEST_SLICE, ((memory or available_memory()) - fixed) // per_form)
    if largest < SMALLEST_SLICE:
        cause = f"indexing these proteins needs at least {(fixed + SMALLEST_SLICE * per_form) / 2**20 + 1:.0f} MB"
        raise InputError("--memory", cause, "Allow more memory, or search a smaller FASTA")
    slicer = Slicer(proteome, chemistry, settings, by_mass, largest, first_entrapment)
    forms = _check_room(slicer, out)
    ranges = slicer.ranges(0, len(by_mass), max(FEWEST_SLICES, 1 + int(1.3 * forms / largest)))

    slices = dict[str, int]()
    counts = Counter[str]()
    with workers(threads, memory), written_whole(out, folder=True) as folder:
        folder.mkdir()
        checksums = save_arrays(folder, "proteome", proteome)
        results = in_order(partial(slicer.write, folder), ranges, BYTES_BUILDING * min(largest, forms))
        for written, more in track(results, "index", len(ranges)):
            slices = slices | written
            counts = counts + more
        description = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "unbraid_version": __version__,
            "settings": asdict(settings),
            "identity": zlib.crc32(proteome.letters.tobytes() + repr(settings).encode()),
            "slices": list(slices),
            "checksums": checksums | slices,
            "counts": counts,
            "first_entrapment": first_entrapment,
            "first_separate": first_separate,
            "protein_names": [protein.name for protein in proteins],
            "genes": [protein.gene for protein in proteins],
            "descriptions": [protein.description for protein in proteins],
        }
        (folder / DESCRIPTION).write_text(json.dumps(description))
        if out.exists():
            shutil.rmtree(out)
    log.info(f"index: {len(proteins):,} proteins give {counts['peptides']:,} peptides in {counts['forms']:,} forms")
    return {"proteins": len(proteins), "peptides": counts["peptides"], "forms": counts["forms"], "slices": len(slices)}
