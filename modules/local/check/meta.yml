# Written by assets/generate.py.
name: check
description: "Check a samplesheet, the database and the settings. The runs are not opened, as they may lie elsewhere."
keywords: [proteomics, mass spectrometry, DIA]
tools:
  - unbraid:
      description: Library-free DIA and diaPASEF proteomics
      licence: [Apache-2.0]
input:
  - - samplesheet:
        type: file
        description: The table of samples, or an SDRF
    - fasta:
        type: file
        description: Protein FASTA files
    - entrapment:
        type: file
        description: FASTA files of proteins that the sample lacks
    - index:
        type: file
        description: The peptide index
    - library:
        type: file
        description: A library of the user's
    - predictions:
        type: file
        description: A predicted library
    - joined_library:
        type: file
        description: A library whose peptides the search favours
  - settings:
      type: file
      description: A TOML file of settings
  - flags:
      type: string
      description: The stage's own settings, as flags
output:
  plan:
    - plan:
        type: file
        description: The runs, and each stage's flags
  messages:
    - messages:
        type: file
        description: What the check logged
