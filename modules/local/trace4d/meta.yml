# Written by assets/generate.py.
name: trace4d
description: "Find precursor and fragment features in m/z, mobility and time, with their charges."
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
  - flags:
      type: string
      description: The stage's own settings, as flags
output:
  features:
    - - meta:
          type: map
          description: The run's id and acquisition
      - features:
          type: file
          description: A run's precursor and fragment features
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
