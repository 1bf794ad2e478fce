"""methods.md: a paragraph for a paper that says what this study's analysis did, with its citations."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from unbraid import __version__
from unbraid.chemistry.labels import channel_texts
from unbraid.settings import Settings, derived_kinds

# As in CITATIONS.md.
SOURCES = {
    "precursor": "Li (2026). Computational Methods for Four-Dimensional diaPASEF Proteomics Data Analysis. "
    "Dissertation, University of Michigan.",
    "fragment": "Hou, Wang, Yang and Xu (2022). DIA-MS2pep: a library-free framework for comprehensive peptide "
    "identification from data-independent acquisition data. Biophysics Reports.",
    "cosine": "Zhang, Wu and Qu (2023). A cosine-similarity-based deconvolution method for analyzing data-independent "
    "acquisition mass spectrometry data. Applied Sciences 13, 5969.",
    "index": "Kong and others (2017). MSFragger: ultrafast and comprehensive peptide identification in mass "
    "spectrometry-based proteomics. Nature Methods 14, 513-520.",
    "sites": "Taus and others (2011). Universal and confident phosphorylation site localization using phosphoRS. "
    "Journal of Proteome Research 10, 5354-5362.",
    "rescoring": "Käll, Canterbury, Weston, Noble and MacCoss (2007). Semi-supervised learning for peptide "
    "identification from shotgun proteomics datasets. Nature Methods 4, 923-925.",
    "picked": "Savitski, Wilhelm, Hahne, Kuster and Bantscheff (2015). A scalable approach for protein false discovery "
    "rate estimation in large proteomic data sets. Molecular & Cellular Proteomics 14, 2394-2404.",
    "maxlfq": "Cox and others (2014). Accurate proteome-wide label-free quantification by delayed normalization and "
    "maximal peptide ratio extraction, termed MaxLFQ. Molecular & Cellular Proteomics 13, 2513-2526.",
    "moderated": "Smyth (2004). Linear models and empirical Bayes methods for assessing differential expression in "
    "microarray experiments. Statistical Applications in Genetics and Molecular Biology 3, 3.",
}
CITED = re.compile(r"<(\w+)>")
SPECIFICITIES = {"full": "at both ends", "semi": "at one end or both"}
Values = Mapping[str, Any]


def _typed(text: object) -> str:
    """A user's text, which Markdown then leaves as it is."""
    return "`" + " ".join(re.sub("[`<>]", " ", str(text)).split()) + "`"


def _search(settings: Values, is_dia: bool) -> Iterator[str]:
    cited = {"hybrid": "<precursor><fragment><cosine>"}.get(settings["method"], f"<{settings['method']}>")
    if is_dia:
        yield f"The runs were deconvoluted into pseudo-MS/MS spectra {cited}."
    cut = SPECIFICITIES.get(settings["specificity"])
    digest = f"cut by {_typed(settings['enzyme'])} {cut}" if cut else "with no enzyme"
    digest += f", with up to {settings['missed_cleavages']} missed cleavages" * bool(cut)
    lengths = "{min_length} to {max_length} residues".format_map(settings)
    yield f"Spectra were searched <index> against peptides of {lengths}, {digest}."
    fixed, variable = (_typed(settings[name] or "none") for name in ("fixed_mods", "variable_mods"))
    most = settings["max_variable_mods"]
    yield f"Fixed modifications were {fixed}, and variable ones {variable}, at most {most} to a peptide."
    if settings["search"] == "open":
        yield f"Any one mass shift from {settings['min_shift']:g} to {settings['max_shift']:g} Da was allowed."
    elif settings["search"] == "offset":
        yield f"Any one of the mass shifts {_typed(settings['offsets'])} was allowed."
    if is_dia and (kinds := derived_kinds(settings["derived_forms"]) - {"auto"}):
        named = ", ".join(sorted(kinds))
        yield f"Further forms of the identified peptides were sought ({named}), each kind with its own error rate."
    yield "Mass errors and peak widths were measured in each run. Modifications were placed by their ions <sites>."
    if settings["across_runs"]:
        yield "The joined signal of the runs was searched too."


def _quantities(settings: Values, runs: int, searched: bool) -> Iterator[str]:
    scope = "in each run and over the study" if runs > 1 else "in the run"
    helped = ", with the other peptides of a protein as evidence" * (searched and settings["protein_evidence"])
    yield f"Candidates were scored by a cross-validated classifier <rescoring>{helped}."
    yield f"Precursors were kept at a false discovery rate of {100 * settings['fdr']:g}% {scope}, by decoys,"
    yield "and protein groups at the same rate over the study <picked>."
    if searched and runs > 1 and settings["match_between_runs"]:
        yield "Precursors were matched between runs, under an error rate of the same size."
    if channel_texts(settings["labels"]):
        yield f"The labels were {_typed(settings['labels'])}."
    scaled = "normalised along the gradient and " if settings["normalise"] and runs > 1 else ""
    yield f"Peak areas were {scaled}summarised to proteins by MaxLFQ <maxlfq>."


def _tests(settings: Values, design: Values) -> Iterator[str]:
    effects = [name for name in ("pair", "batch") if any(run.get(name) for run in design.values())]
    effects += [_typed(settings["covariates"])] if settings["covariates"] not in ("", "none") else []
    allowing = f", allowing for {' and '.join(effects)}," if effects else ""
    yield f"Conditions were compared by a linear model of the log2 quantities{allowing}"
    yield "with moderated t-tests <moderated>."
    if settings["min_fold_change"] > 1:
        yield f"Changes were tested against a least one of {settings['min_fold_change']:g} times."
    yield "No value was imputed, and p-values were adjusted by the method of Benjamini and Hochberg."


def methods_text(record: Values, runs: int, *, searched: bool | None, is_dia: bool, compared: bool) -> str:
    """`searched` is None for a study without a database."""
    version = record.get("versions", {}).get("unbraid", __version__)
    sentences = [f"{runs} run{'s were' if runs != 1 else ' was'} analysed with unbraid {_typed(version)[1:-1]}."]
    if "settings" not in record:
        return f"# Methods\n\n{sentences[0]} Its settings are not known here, as no run.json was given.\n"
    settings = Settings().flat() | record["settings"]
    sentences += (
        _search(settings, is_dia)
        if searched
        else ["Peptides were sought from a spectral library."] * (searched is not None)
    )
    if record.get("joined_library"):
        sentences.append("The search favoured the peptides of a spectral library, and their decoys alike.")
    sentences += _quantities(settings, runs, searched) if searched is not None else []
    sentences += ["Spectra were sequenced de novo."] * bool(settings["de_novo"] or searched is None)
    sentences += _tests(settings, record.get("design", {})) if compared else []
    text = " ".join(sentences)
    cited = list(dict.fromkeys(CITED.findall(text)))
    text = CITED.sub(lambda found: f"[{cited.index(found[1]) + 1}]", text).replace("][", ", ")
    listed = "".join(f"{number}. {SOURCES[key]}\n" for number, key in enumerate(cited, 1))
    closing = "Add the source and the date of the database. run.json has every setting."
    return f"# Methods\n\n{text}\n\n{closing}\n" + f"\n## References\n\n{listed}" * bool(cited)
