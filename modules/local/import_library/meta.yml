# Written by assets/generate.py.
name: import_library
description: "Check a library once and store it in the form that quantify reads quickly. It replaces the search."
keywords: [proteomics, mass spectrometry, DIA]
tools:
  - unbraid:
      description: Library-free DIA and diaPASEF proteomics
      licence: [Apache-2.0]
input:
  - - library:
        type: file
        description: A library of the user's
    - fasta:
        type: file
        description: Protein FASTA files
  - flags:
      type: string
      description: The stage's own settings, as flags
output:
  entries:
    - entries:
        type: file
        description: The library, in the form that quantify reads
  record:
    - record:
        type: file
        description: The task's counts, time and memory
  versions:
    - versions:
        type: file
        description: The versions of the software
