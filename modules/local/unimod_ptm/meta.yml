# Written by assets/generate.py.
name: unimod_ptm
description: "Name each mass shift from Unimod, and give every modification a site and its probability."
keywords: [proteomics, mass spectrometry, DIA]
tools:
  - unbraid:
      description: Library-free DIA and diaPASEF proteomics
      licence: [Apache-2.0]
input:
  - - meta:
        type: map
        description: The run's id and acquisition
    - refined:
        type: file
        description: Candidates with evidence from the raw points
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
  placed:
    - - meta:
          type: map
          description: The run's id and acquisition
      - placed:
          type: file
          description: Candidates whose modifications have names and sites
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
