# Written by assets/generate.py.
name: correlate_runs
description: "Drop the joined spectra's fragments that do not follow their precursor from run to run, in amount or in time."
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
    - features:
        type: file
        description: A run's precursor and fragment features
    - store:
        type: file
        description: The run store
  - stores:
      type: file
      description: The stores of the runs that are joined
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
  record:
    - record:
        type: file
        description: The task's counts, time and memory
  versions:
    - versions:
        type: file
        description: The versions of the software
