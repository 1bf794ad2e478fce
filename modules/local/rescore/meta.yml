# Written by assets/generate.py.
name: rescore
description: "Learn a score from one run's targets and decoys, and keep the best candidate of each spectrum."
keywords: [proteomics, mass spectrometry, DIA]
tools:
  - unbraid:
      description: Library-free DIA and diaPASEF proteomics
      licence: [Apache-2.0]
input:
  - - meta:
        type: map
        description: The run's id and acquisition
    - placed:
        type: file
        description: Candidates whose modifications have names and sites
  - flags:
      type: string
      description: The stage's own settings, as flags
output:
  scored:
    - - meta:
          type: map
          description: The run's id and acquisition
      - scored:
          type: file
          description: The best candidate of each of a run's spectra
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
