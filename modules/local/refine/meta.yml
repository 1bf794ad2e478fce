# Written by assets/generate.py.
name: refine
description: "Recalibrate masses, weigh each candidate against the raw data, and drop those on another's peaks."
keywords: [proteomics, mass spectrometry, DIA]
tools:
  - unbraid:
      description: Library-free DIA and diaPASEF proteomics
      licence: [Apache-2.0]
input:
  - - meta:
        type: map
        description: The run's id and acquisition
    - candidates:
        type: file
        description: Peptides proposed for a run's spectra
    - features:
        type: file
        description: A run's precursor and fragment features
    - store:
        type: file
        description: The run store
  - index:
      type: file
      description: The peptide index
  - models:
      type: file
      description: The predictors, adapted to the study
  - flags:
      type: string
      description: The stage's own settings, as flags
output:
  refined:
    - - meta:
          type: map
          description: The run's id and acquisition
      - refined:
          type: file
          description: Candidates with evidence from the raw points
  run_model:
    - - meta:
          type: map
          description: The run's id and acquisition
      - run_model:
          type: file
          description: What refine has learned of a run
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
