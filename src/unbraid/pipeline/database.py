"""What a study's runs are matched against: proteins, a stored index of them, or a spectral library."""

import logging
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from unbraid.errors import InputError
from unbraid.formats.fasta import check_fasta, named_files
from unbraid.peptides.forms import tabulate
from unbraid.peptides.index import PeptideIndex
from unbraid.peptides.sequenceable import check_sequenceable
from unbraid.runtime.files import require_file
from unbraid.runtime.paths import convert_text_paths
from unbraid.settings import MATCHING_SETTINGS, IndexSettings, Settings, flag_of

MISSED_WITH_BLOCKING = 2  # one for the blocked site, and the one that any peptide is allowed
DESCRIBING_SETTINGS = ("labels", "enzyme", "specificity")  # which say what a library holds, to quantify and the report
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Database:
    """One of: FASTA files, perhaps with proteins for entrapment; a stored index; a library, perhaps with FASTA.

    With --de-novo it may be empty. A search favours the peptides of a `joined_library`.
    """

    fasta: Sequence[Path] = ()
    entrapment_fasta: Sequence[Path] = ()
    index: Path | None = None
    library: Path | None = None
    joined_library: Path | None = None

    def __post_init__(self) -> None:
        convert_text_paths(self)

    def paths(self) -> list[Path]:
        return [*self.fasta, *self.entrapment_fasta, *filter(None, (self.index, self.library, self.joined_library))]

    def check(self, settings: Settings) -> Settings:
        """Refuse what cannot be used. Returns the settings that hold, as a stored index brings its own."""
        if self.joined_library:
            self._check_joining(self.joined_library)
        settings = self._checked(settings)
        named_files(self.fasta, settings.quantify.contaminant_fasta, "--contaminant-fasta")
        if self.fasta:
            named_files(self.fasta, settings.index.separate_fasta, "--separate-fasta")
        if settings.de_novo.de_novo:
            self._check_sequencing(settings)
        return settings

    def _check_joining(self, library: Path) -> None:
        if self.library:
            raise InputError(
                "--joined-library", "it guides a search, and --library skips it", "Leave out one of the two"
            )
        if not (self.fasta or self.index):
            raise InputError("--joined-library", "it guides a search, and no proteins were given", "Give --fasta too")
        require_file(library)

    def _check_sequencing(self, settings: Settings) -> None:
        if self.library:
            raise InputError("--de-novo", "it needs the spectra that --library skips", "Leave out one of the two")
        if not self.paths() and (settings.across.across_runs or settings.index.entrapment):
            flag = "--across-runs" if settings.across.across_runs else "--entrapment"
            raise InputError(flag, "it needs a search, and no proteins were given", "Give --fasta, or leave it out")
        check_sequenceable(settings.index)

    def _checked(self, settings: Settings) -> Settings:
        if self.index and (self.fasta or self.entrapment_fasta or self.library):
            raise InputError("--index", "a FASTA or a library is also given", "Give the index alone")
        if self.library:
            if self.entrapment_fasta or settings.index.entrapment:
                raise InputError("--library", "entrapment needs a search, and a library skips it", "Leave one out")
            if self.fasta:
                check_fasta(self.fasta)
            require_file(self.library)
            _warn_of_unused(settings)
            return settings
        if self.index:
            return replace(settings, index=_stored_settings(self.index, settings.index))
        if settings.de_novo.de_novo and not self.paths():
            return settings
        if not self.fasta:
            raise InputError("--fasta", "no proteins were given", "Give --fasta, --index or --library")
        _advise_on_cleavages(settings.index)
        for files in filter(None, (self.fasta, self.entrapment_fasta)):
            check_fasta(files)
        return settings


def _warn_of_unused(settings: Settings) -> None:
    """A library skips the search. Its settings are not refused, as one settings file may serve both kinds of study."""
    sections = settings.trace, settings.demux, settings.index, settings.search, settings.refine, settings.ptm
    usual = Settings().flat()
    changed = [
        name for own in (*sections, settings.library) for name, value in asdict(own).items() if value != usual[name]
    ]
    for name in changed:
        if name not in (*MATCHING_SETTINGS, *DESCRIBING_SETTINGS):
            log.warning("%s has no effect with --library, which skips the search.", flag_of(name))


def _advise_on_cleavages(settings: IndexSettings) -> None:
    """It also refuses modifications that cannot be searched together."""
    if tabulate(settings).uncut.any() and settings.missed_cleavages < MISSED_WITH_BLOCKING:
        log.warning(
            "One of --variable-mods stops the enzyme, so each such site uses up a missed cleavage, and %d are allowed. "
            "Give --missed-cleavages %d to find more of these peptides.",
            *(settings.missed_cleavages, MISSED_WITH_BLOCKING),
        )


def _stored_settings(path: Path, wanted: IndexSettings) -> IndexSettings:
    index = PeptideIndex(path)
    for _ in index.slices():  # mapping a slice shows whether it is damaged
        pass
    for name, value in asdict(wanted).items():
        if value not in (getattr(IndexSettings(), name), stored := getattr(index.settings, name)):
            cause = f"it was built with {flag_of(name)} {stored}, and {value} is asked for"
            raise InputError(path, cause, "Give --fasta in its place, or leave that setting or preset out")
    return index.settings
