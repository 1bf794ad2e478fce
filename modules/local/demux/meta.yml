# Written by assets/generate.py.
name: demux
description: "Pull the multiplexed scans apart into DDA-like pseudo-spectra."
keywords: [proteomics, mass spectrometry, DIA]
tools:
  - unbraid:
      description: Library-free DIA and diaPASEF proteomics
      licence: [Apache-2.0]
input:
  - - meta:
        type: map
        description: The run's id and acquisition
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
  spectra:
    - - meta:
          type: map
          description: The run's id and acquisition
      - spectra:
          type: file
          description: A run's pseudo-spectra
  results:
    - results:
        type: file
        description: Files to publish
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
