# The pipeline keeps nf-core's habits where users meet them. It is not one of nf-core's own, nor made from the template.
repository_type: pipeline
nf_core_version: 4.2.1
lint:
  # These two fetch from the network: nf-core's modules, of which none is used, and a schema for GitHub's workflows.
  nfcore_components: false
  actions_schema_validation: false
  # The template's files serve nf-core's own repositories: their logos, mail, bots, genomes and layout of docs.
  files_exist: false
  files_unchanged: false
  # The README is that of a command-line tool too, and has no badges of the template.
  readme: false
  # Launches are tested with pytest, in tests/nextflow, beside the stages that they call.
  nf_test_content: false
  # Double braces occur in Python's format strings; nothing here came from a Jinja template.
  template_strings: false
  # The pipeline writes a table for MultiQC, and does not run it.
  multiqc_config: false
  # The settings are in the schema alone, as a default in the config would win over --preset and --config.
  schema_params: false
  nextflow_config:
    # It is no pipeline of nf-core's, has no home page yet, and shares its version with the Python package.
    - manifest.name
    - manifest.homePage
    - manifest.version
    # docs/architecture.md lists the stages in place of a drawn graph.
    - manifest.diagram
    - dag.enabled
    - dag.file
    # Every process has a label, which gives these.
    - process.cpus
    - process.memory
    - process.time
    # These parameters are public. They fill resourceLimits, which nf-core now uses in their place.
    - params.max_cpus
    - params.max_memory
    - params.max_time
    # The configs are included as in the template, but the line also takes `false` for none, so its text differs.
    - custom_config
    # The settings again. assets/generate.py writes this list.
    - config_defaults:
        - params.preset
        - params.acquisition
        - params.reader
        - params.windows
        - params.sum_bins
        - params.bins_as_windows
        - params.min_signal_to_noise
        - params.lone_signal_to_noise
        - params.fragment_signal_to_noise
        - params.max_charge
        - params.summed_frames
        - params.mass_defect_filter
        - params.method
        - params.min_correlation
        - params.apex_scans
        - params.apex_mobility
        - params.max_peaks
        - params.min_peaks
        - params.min_group
        - params.min_cosine
        - params.precursors_per_scan
        - params.pseudo_mzml
        - params.mzml_peaks
        - params.enzyme
        - params.specificity
        - params.missed_cleavages
        - params.min_length
        - params.max_length
        - params.fixed_mods
        - params.variable_mods
        - params.labels
        - params.max_variable_mods
        - params.clip_methionine
        - params.entrapment
        - params.separate_fasta
        - params.search
        - params.min_shift
        - params.max_shift
        - params.offsets
        - params.precursor_ppm
        - params.fragment_ppm
        - params.max_isotope_error
        - params.search_peaks
        - params.min_matched_ions
        - params.candidates
        - params.lowest_tried_charge
        - params.highest_tried_charge
        - params.max_shared_evidence
        - params.second_pass
        - params.protein_evidence
        - params.derived_forms
        - params.labile_mods
        - params.glycans
        - params.own_mods
        - params.fdr
        - params.homology_allowance
        - params.folds
        - params.classifier
        - params.iterations
        - params.library_max_fragments
        - params.library_min_fragments
        - params.match_between_runs
        - params.normalise
        - params.min_site_confidence
        - params.shared_peptides
        - params.contaminants
        - params.contaminant_fasta
        - params.contrasts
        - params.covariates
        - params.variance_trend
        - params.min_values
        - params.min_peptides
        - params.min_fold_change
        - params.fragment_quantities
        - params.across_runs
        - params.most_joined_runs
        - params.de_novo
        - params.min_residue_confidence
