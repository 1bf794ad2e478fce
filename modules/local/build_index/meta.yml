# Written by assets/generate.py.
name: build_index
description: "Digest proteins into the peptide index, which any number of searches can share."
keywords: [proteomics, mass spectrometry, DIA]
tools:
  - unbraid:
      description: Library-free DIA and diaPASEF proteomics
      licence: [Apache-2.0]
input:
  - - fasta:
        type: file
        description: Protein FASTA files
    - entrapment:
        type: file
        description: FASTA files of proteins that the sample lacks
  - flags:
      type: string
      description: The stage's own settings, as flags
output:
  index:
    - index:
        type: file
        description: The peptide index
  record:
    - record:
        type: file
        description: The task's counts, time and memory
  versions:
    - versions:
        type: file
        description: The versions of the software
