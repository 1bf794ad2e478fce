# Written by assets/generate.py.
name: join_runs
description: "Align runs and join their signal into one run, in which precursors show that are too faint in each."
keywords: [proteomics, mass spectrometry, DIA]
tools:
  - unbraid:
      description: Library-free DIA and diaPASEF proteomics
      licence: [Apache-2.0]
input:
  - - stores:
        type: file
        description: The stores of the runs that are joined
    - candidates:
        type: file
        description: Peptides proposed for a run's spectra
  - flags:
      type: string
      description: The stage's own settings, as flags
output:
  store:
    - store:
        type: file
        description: The run store
  record:
    - record:
        type: file
        description: The task's counts, time and memory
  versions:
    - versions:
        type: file
        description: The versions of the software
