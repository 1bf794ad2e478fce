# Written by assets/generate.py.
name: percolate
description: "Report a study's PSMs, precursors, peptides and protein groups with q-values. Candidates are rescored first."
keywords: [proteomics, mass spectrometry, DIA]
tools:
  - unbraid:
      description: Library-free DIA and diaPASEF proteomics
      licence: [Apache-2.0]
input:
  - scored:
      type: file
      description: The best candidate of each of a run's spectra
  - joined:
      type: file
      description: The joined run's matches, with --across_runs
  - flags:
      type: string
      description: The stage's own settings, as flags
output:
  psms:
    - psms:
        type: file
        description: Matches with their error rates
  run_psms:
    - run_psms:
        type: file
        description: The matches that pass in each run, numbered from 1
  precursors:
    - precursors:
        type: file
        description: The table of precursors
  reported:
    - reported:
        type: file
        description: The search's tables that the report shows
  results:
    - results:
        type: file
        description: Files to publish
  record:
    - record:
        type: file
        description: The task's counts, time and memory
  versions:
    - versions:
        type: file
        description: The versions of the software
