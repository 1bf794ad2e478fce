# Written by assets/generate.py.
name: quantify
description: "Measure the library's precursors in one run, and match those that its search missed."
keywords: [proteomics, mass spectrometry, DIA]
tools:
  - unbraid:
      description: Library-free DIA and diaPASEF proteomics
      licence: [Apache-2.0]
input:
  - - meta:
        type: map
        description: The run's id and acquisition
    - store:
        type: file
        description: The run store
    - features:
        type: file
        description: A run's precursor and fragment features
    - psms:
        type: file
        description: Matches with their error rates
    - run_model:
        type: file
        description: What refine has learned of a run
  - entries:
      type: file
      description: The library, in the form that quantify reads
  - decoy_entries:
      type: file
      description: The search's passing decoys, as library entries
  - flags:
      type: string
      description: The stage's own settings, as flags
output:
  quantities:
    - - meta:
          type: map
          description: The run's id and acquisition
      - quantities:
          type: file
          description: The library's precursors as a run measured them
  record:
    - - meta:
          type: map
          description: The run's id and acquisition
      - record:
          type: file
          description: The task's counts, time and memory
  versions:
    - versions:
        type: file
        description: The versions of the software
