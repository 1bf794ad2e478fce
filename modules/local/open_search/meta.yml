# Written by assets/generate.py.
name: open_search
description: "Search spectra against the peptide index, and keep the best few candidates of each."
keywords: [proteomics, mass spectrometry, DIA]
tools:
  - unbraid:
      description: Library-free DIA and diaPASEF proteomics
      licence: [Apache-2.0]
input:
  - - meta:
        type: map
        description: The run's id and acquisition
    - spectra:
        type: file
        description: A run's pseudo-spectra
  - index:
      type: file
      description: The peptide index
  - flags:
      type: string
      description: The stage's own settings, as flags
output:
  candidates:
    - - meta:
          type: map
          description: The run's id and acquisition
      - candidates:
          type: file
          description: Peptides proposed for a run's spectra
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
