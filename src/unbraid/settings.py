"""Every setting, declared once. Flags, the settings file and stored metadata all derive from these classes."""

import math
from dataclasses import asdict, dataclass, field, fields
from typing import Any

from unbraid.chemistry.enzymes import ENZYMES, parse_enzyme
from unbraid.chemistry.labels import check_labels
from unbraid.chemistry.labile import parse_compositions, parse_labile
from unbraid.chemistry.modifications import parse_offsets, parse_rules
from unbraid.errors import InputError

MEASURED = -1.0  # in place of a setting for which 0 is a value like any other
DERIVED_KINDS = ("ragged", "shifts", "substitutions", "labile", "glycans")


def setting(
    default: Any, help: str, *, low: float | None = None, high: float | None = None, choices: tuple[str, ...] = ()
) -> Any:
    return field(default=default, metadata={"help": help, "low": low, "high": high, "choices": choices})


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


@dataclass(frozen=True, kw_only=True)
class StageSettings:
    """Checks each value against its declaration."""

    def __post_init__(self) -> None:
        for declared in fields(self):
            value = getattr(self, declared.name)
            flag = flag_of(declared.name)
            low, high, choices = (declared.metadata[key] for key in ("low", "high", "choices"))
            if declared.type is float and type(value) is int:
                object.__setattr__(self, declared.name, value := float(value))
            if type(value) is not declared.type:
                kinds: dict[Any, str] = {int: "a whole number", float: "a number", bool: "true or false", str: "text"}
                raise InputError(flag, f"{value!r} is not {kinds[declared.type]}", "Correct the value")
            if choices and value not in choices:
                raise InputError(flag, f"'{value}' is not known", f"Choose from {', '.join(choices)}")
            if low is not None and not low <= value <= (math.inf if high is None else high):
                allowed = f"of at least {low:g}" if high is None else f"from {low:g} to {high:g}"
                raise InputError(flag, f"{value} is out of range", f"Give a value {allowed}")

    def _require_order(self, low: str, high: str) -> None:
        if getattr(self, low) > getattr(self, high):
            raise InputError(flag_of(low), f"it is above {flag_of(high)}", "Correct one of the two")


@dataclass(frozen=True, kw_only=True)
class ConvertSettings(StageSettings):
    acquisition: str = setting(
        "auto", "How the run was acquired; auto tells from its isolation windows.", choices=("auto", "dia", "dda")
    )
    reader: str = setting(
        "native", "Reader for Bruker .d folders; alphatims needs its extra.", choices=("native", "alphatims")
    )
    windows: str = setting("", "Table of isolation windows, for mzML or mzXML whose widths are lost or wrong.")
    sum_bins: bool = setting(
        False, "Add up the drift-time or SONAR bins of each frame of an mzML file, and analyse it without them."
    )
    bins_as_windows: bool = setting(
        False, "Take the narrow bins of a Scanning SWATH or ZT Scan run as plain windows, and ignore their profiles."
    )


@dataclass(frozen=True, kw_only=True)
class TraceSettings(StageSettings):
    min_signal_to_noise: float = setting(2.0, "Height of a precursor over its background, in noise units.", low=0)
    lone_signal_to_noise: float = setting(3.0, "The same for a precursor that shows no isotope peak.", low=0)
    fragment_signal_to_noise: float = setting(1.0, "The same for a fragment.", low=0)
    max_charge: int = setting(4, "Highest charge that is tried.", low=1, high=8)
    summed_frames: int = setting(
        0, "Sum this many frames to find features (diaTracer: 3); 0 smooths by the measured peak width.", low=0, high=51
    )
    mass_defect_filter: bool = setting(False, "Drop precursors whose mass defect is unlike an unmodified peptide's.")


@dataclass(frozen=True, kw_only=True)
class DemuxSettings(StageSettings):
    method: str = setting(
        "hybrid", "How multiplexed scans are pulled apart.", choices=("hybrid", "precursor", "fragment", "cosine")
    )
    min_correlation: float = setting(0.3, "Lowest Pearson r of a fragment with its precursor.", low=0, high=1)
    apex_scans: float = setting(3.0, "Most cycles between the apexes of a fragment and its precursor.", low=0)
    apex_mobility: float = setting(0.02, "The same in 1/K0 (diaTracer: 0.01).", low=0)
    max_peaks: int = setting(300, "Most peaks in a pseudo-spectrum (diaTracer: 500).", low=10, high=5000)
    min_peaks: int = setting(4, "Fewest peaks in a pseudo-spectrum.", low=1)
    min_group: int = setting(3, "Fewest fragments with r > 0.9 that seed a spectrum (DIA-MS2pep: 11).", low=2)
    min_cosine: float = setting(
        0.6, "Lowest cosine of a fragment with its precursor, in the cosine method.", low=0, high=1
    )
    precursors_per_scan: int = setting(30, "Most spectra that the cosine method makes of one scan.", low=1)
    pseudo_mzml: bool = setting(True, "Publish each run's pseudo-spectra as mzML, for other search engines.")
    mzml_peaks: int = setting(150, "Strongest peaks of a pseudo-spectrum that its mzML holds.", low=10, high=5000)


@dataclass(frozen=True, kw_only=True)
class IndexSettings(StageSettings):
    enzyme: str = setting(
        "trypsin", f"Protease: {', '.join(ENZYMES)}; several joined by commas; a rule; or none, for peptide lists."
    )
    specificity: str = setting(
        "full", "Peptide ends that the enzyme must have cut: both, one or none.", choices=("full", "semi", "none")
    )
    missed_cleavages: int = setting(1, "Most uncut sites inside a peptide.", low=0, high=8)
    min_length: int = setting(7, "Fewest residues in a peptide.", low=5, high=63)
    max_length: int = setting(35, "Most residues in a peptide.", low=5, high=63)
    fixed_mods: str = setting("Carbamidomethyl@C", "Fixed modifications, as NAME@SITES joined by commas, or none.")
    variable_mods: str = setting(
        "Oxidation@M,Acetyl@protein-n-term", "Variable modifications, as NAME@SITES joined by commas, or none."
    )
    labels: str = setting(
        "none", "Labels of the channels: silac, silac3, dimethyl, mtraq, or your own, as in 'L=none; H=+6.0201@KR'."
    )
    max_variable_mods: int = setting(2, "Most variable modifications on a peptide.", low=0, high=5)
    clip_methionine: bool = setting(True, "Also digest each protein without its first methionine.")
    entrapment: bool = setting(False, "Add a shuffled twin of every peptide, and report the error rate that they show.")
    separate_fasta: str = setting(
        "", "Names of the FASTA files, such as one of variants, whose own peptides get an error rate apart."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_order("min_length", "max_length")
        if not parse_enzyme(self.enzyme):  # each entry is one peptide, whatever a preset says
            object.__setattr__(self, "specificity", "full" if self.specificity == "none" else self.specificity)
            object.__setattr__(self, "clip_methionine", False)
        fixed = parse_rules(self.fixed_mods, "--fixed-mods")
        variable = parse_rules(self.variable_mods, "--variable-mods")
        check_labels(self.labels, fixed, variable)


@dataclass(frozen=True, kw_only=True)
class SearchSettings(StageSettings):
    search: str = setting(
        "closed",
        "Which mass shifts are allowed: none, any in a range, or listed ones.",
        choices=("closed", "open", "offset"),
    )
    min_shift: float = setting(-150.0, "Lowest mass shift of an open search, in Da.", low=-2000, high=2000)
    max_shift: float = setting(500.0, "Highest mass shift of an open search, in Da.", low=-2000, high=5000)
    offsets: str = setting("common", "Shifts of an offset search: masses or names joined by commas, or common.")
    precursor_ppm: float = setting(0.0, "Precursor tolerance; 0 measures it from the run.", low=0, high=1000)
    fragment_ppm: float = setting(0.0, "Fragment tolerance; 0 measures it from the run.", low=0, high=2000)
    max_isotope_error: int = setting(
        2, "Isotope peaks by which a precursor may have been picked too high.", low=0, high=3
    )
    search_peaks: int = setting(150, "Strongest peaks of a spectrum that are searched.", low=10, high=5000)
    min_matched_ions: int = setting(3, "Fewest matched b and y ions of a candidate.", low=1, high=50)
    candidates: int = setting(5, "Candidates kept for each spectrum.", low=1, high=100)
    lowest_tried_charge: int = setting(2, "Lowest charge tried for a spectrum that has none.", low=1, high=8)
    highest_tried_charge: int = setting(4, "Highest charge tried for such a spectrum.", low=1, high=8)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_order("min_shift", "max_shift")
        self._require_order("lowest_tried_charge", "highest_tried_charge")
        parse_offsets(self.offsets)


def derived_kinds(text: str) -> set[str]:
    """Those of DERIVED_KINDS that a setting names, and the word auto."""
    words = set(text.lower().replace(",", " ").replace(";", " ").split()) - {"none"}
    if unknown := words - {*DERIVED_KINDS, "all", "auto"}:
        remedy = f"Choose from {', '.join(DERIVED_KINDS)}, all, none and auto"
        raise InputError("--derived-forms", f"'{min(unknown)}' is not known", remedy)
    return set(DERIVED_KINDS) if "all" in words else words


@dataclass(frozen=True, kw_only=True)
class RefineSettings(StageSettings):
    max_shared_evidence: float = setting(
        0.6, "Drop a candidate when a stronger one owns more than this share of its fragment evidence.", low=0, high=1
    )
    second_pass: str = setting(
        "auto",
        "Look in the raw data for the database's other precursors; auto does so after the hybrid method.",
        choices=("auto", "on", "off"),
    )
    protein_evidence: bool = setting(
        True, "Let a protein's other peptides speak for a candidate, and for its decoy alike."
    )
    derived_forms: str = setting(
        "auto",
        f"Forms to seek of found peptides: any of {', '.join(DERIVED_KINDS)}; all; none; or auto, by the search.",
    )
    labile_mods: str = setting(
        "common", "Groups that fragments lose, as NAME@SITES/KEPT/MARKERS joined by commas, or common."
    )
    glycans: str = setting("common", "N-glycans, as in HexNAc(4)Hex(5)NeuAc(2), joined by commas, or common.")

    def __post_init__(self) -> None:
        super().__post_init__()
        derived_kinds(self.derived_forms)
        parse_labile(self.labile_mods)
        parse_compositions(self.glycans)


@dataclass(frozen=True, kw_only=True)
class PtmSettings(StageSettings):
    own_mods: str = setting(
        "none", "Modifications that name a shift before Unimod's do, as NAME@SITES joined by commas."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        parse_rules(self.own_mods, "--own-mods")


@dataclass(frozen=True, kw_only=True)
class AcrossRunsSettings(StageSettings):
    across_runs: bool = setting(False, "Also join the runs' signal and search it, for precursors too faint in each.")
    most_joined_runs: int = setting(16, "Most runs that are joined; they are taken evenly from a larger study.", low=2)


@dataclass(frozen=True, kw_only=True)
class PercolateSettings(StageSettings):
    fdr: float = setting(0.01, "Highest q-value of a reported precursor or protein group.", low=1e-6, high=1)
    homology_allowance: float = setting(
        MEASURED,
        "In DIA, further false targets counted for each decoy: relatives of real peptides. -1 measures it in each run.",
        low=MEASURED,
        high=10,
    )
    folds: int = setting(5, "Cross-validation folds; all matches of a peptide share one.", low=2, high=20)
    classifier: str = setting(
        "auto",
        "auto takes a neural network where it beats the linear one on held-out folds.",
        choices=("auto", "linear"),
    )
    iterations: int = setting(10, "Rounds of choosing confident targets and training on them.", low=1, high=100)

    def __post_init__(self) -> None:
        super().__post_init__()
        if MEASURED < self.homology_allowance < 0:
            raise InputError("--homology-allowance", "it is below 0", "Give 0 or more, or -1 to have it measured")


@dataclass(frozen=True, kw_only=True)
class LibrarySettings(StageSettings):
    library_max_fragments: int = setting(12, "Most fragments of a library entry.", low=1, high=250)
    library_min_fragments: int = setting(4, "Fewest fragments of a library entry.", low=1, high=250)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_order("library_min_fragments", "library_max_fragments")


@dataclass(frozen=True, kw_only=True)
class QuantifySettings(StageSettings):
    match_between_runs: bool = setting(True, "Look for every library precursor in runs where the search missed it.")
    normalise: bool = setting(True, "Scale the runs so that most precursors are unchanged between them.")
    min_site_confidence: float = setting(0.75, "Lowest confidence of a site in the site matrix.", low=0, high=1)
    shared_peptides: bool = setting(False, "Quantify a protein also by peptides that other reported groups share.")
    contaminants: str = setting(
        "CON_,CON|,CON-,Cont_,Cont|,contam,contaminant,contaminants,#CONTAM,cRAP",
        "How the accessions of contaminants begin, joined by commas, or none.",
    )
    contaminant_fasta: str = setting("", "Names of the FASTA files whose proteins are all contaminants.")
    contrasts: str = setting("all", "Conditions to compare, as in 'B vs A; (B vs A) vs (D vs C)', or all, or none.")
    covariates: str = setting("", "Samplesheet columns that enter the model, joined by commas, as in age,sex.")
    variance_trend: bool = setting(True, "Let the variance that features have in common follow their abundance.")
    min_values: int = setting(1, "Fewest samples with a quantity in each condition of a test.", low=1)
    min_peptides: int = setting(1, "Fewest peptides of a protein that is tested.", low=1)
    min_fold_change: float = setting(1.0, "Test for a change of more than this many times, up or down.", low=1)
    fragment_quantities: bool = setting(False, "Also publish the area of each fragment in each run.")

    def of_one_run(self) -> "QuantifySettings":
        """Without those that only the merge reads, so that changing one repeats no work on the raw points."""
        return QuantifySettings(match_between_runs=self.match_between_runs)


@dataclass(frozen=True, kw_only=True)
class DeNovoSettings(StageSettings):
    de_novo: bool = setting(False, "Sequence the spectra that the database leaves unexplained, or all without --fasta.")
    min_residue_confidence: float = setting(
        0.8, "Lowest confidence of a de novo residue that is settled; the others become mass gaps.", low=0, high=1
    )


# Those of other stages that also act where quantify weighs and scores matches.
MATCHING_SETTINGS = ("max_shared_evidence", "homology_allowance", "folds", "classifier", "iterations")


@dataclass(frozen=True)
class Settings:
    """The settings of all stages. Names are unique across them, so flags and files need no sections."""

    convert: ConvertSettings = ConvertSettings()
    trace: TraceSettings = TraceSettings()
    demux: DemuxSettings = DemuxSettings()
    index: IndexSettings = IndexSettings()
    search: SearchSettings = SearchSettings()
    refine: RefineSettings = RefineSettings()
    ptm: PtmSettings = PtmSettings()
    percolate: PercolateSettings = PercolateSettings()
    library: LibrarySettings = LibrarySettings()
    quantify: QuantifySettings = QuantifySettings()
    across: AcrossRunsSettings = AcrossRunsSettings()
    de_novo: DeNovoSettings = DeNovoSettings()

    def flat(self) -> dict[str, Any]:
        return {name: value for stage in asdict(self).values() for name, value in stage.items()}
