# Written by assets/generate.py.
name: adapt_models
description: "Adapt the predictors of retention, mobility and fragmentation to a study."
keywords: [proteomics, mass spectrometry, DIA]
tools:
  - unbraid:
      description: Library-free DIA and diaPASEF proteomics
      licence: [Apache-2.0]
input:
  - examples:
      type: file
      description: A run's confident matches, which teach the predictors
  - predictions:
      type: file
      description: A predicted library
  - joined_library:
      type: file
      description: A library whose peptides the search favours
  - flags:
      type: string
      description: The stage's own settings, as flags
output:
  models:
    - models:
        type: file
        description: The predictors, adapted to the study
  record:
    - record:
        type: file
        description: The task's counts, time and memory
  versions:
    - versions:
        type: file
        description: The versions of the software
