# Written by assets/generate.py.
name: merge_de_novo
description: "Write the study's de novo tables: all sequences, the whole ones that pass the FDR, and those with gaps."
keywords: [proteomics, mass spectrometry, DIA]
tools:
  - unbraid:
      description: Library-free DIA and diaPASEF proteomics
      licence: [Apache-2.0]
input:
  - sequenced:
      type: file
      description: The first-ranked de novo sequence of each of a run's spectra
  - flags:
      type: string
      description: The stage's own settings, as flags
output:
  denovo:
    - denovo:
        type: file
        description: The first-ranked de novo sequence of each spectrum of the study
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
