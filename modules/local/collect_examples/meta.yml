# Written by assets/generate.py.
name: collect_examples
description: "Measure one run's confident matches, as examples for the study's predictors."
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
  - flags:
      type: string
      description: The stage's own settings, as flags
output:
  examples:
    - - meta:
          type: map
          description: The run's id and acquisition
      - examples:
          type: file
          description: A run's confident matches, which teach the predictors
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
