# Written by assets/generate.py.
name: build_lib
description: "Write a spectral library of the accepted precursors, as TSV, Parquet, .blib, .ssl, .dlib and mzSpecLib."
keywords: [proteomics, mass spectrometry, DIA]
tools:
  - unbraid:
      description: Library-free DIA and diaPASEF proteomics
      licence: [Apache-2.0]
input:
  - psms:
      type: file
      description: Matches with their error rates
  - flags:
      type: string
      description: The stage's own settings, as flags
output:
  entries:
    - entries:
        type: file
        description: The library, in the form that quantify reads
  decoy_entries:
    - decoy_entries:
        type: file
        description: The search's passing decoys, as library entries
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
