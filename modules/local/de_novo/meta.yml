# Written by assets/generate.py.
name: de_novo
description: "Sequence the spectra of one run that the database leaves unexplained, and estimate the error rate."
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
    - store:
        type: file
        description: The run store
    - features:
        type: file
        description: A run's precursor and fragment features
    - psms:
        type: file
        description: Matches with their error rates
  - index:
      type: file
      description: The peptide index
  - flags:
      type: string
      description: The stage's own settings, as flags
output:
  sequenced:
    - - meta:
          type: map
          description: The run's id and acquisition
      - sequenced:
          type: file
          description: The first-ranked de novo sequence of each of a run's spectra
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
