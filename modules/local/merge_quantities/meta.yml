# Written by assets/generate.py.
name: merge_quantities
description: "Normalise the runs, roll up to proteins, and write the final tables, matrices, MSstats input and mzIdentML."
keywords: [proteomics, mass spectrometry, DIA]
tools:
  - unbraid:
      description: Library-free DIA and diaPASEF proteomics
      licence: [Apache-2.0]
input:
  - quantities:
      type: file
      description: The library's precursors as a run measured them
  - entries:
      type: file
      description: The library, in the form that quantify reads
  - precursors:
      type: file
      description: The table of precursors
  - - samplesheet:
        type: file
        description: The table of samples, or an SDRF
    - fasta:
        type: file
        description: Protein FASTA files
    - index:
        type: file
        description: The peptide index
  - flags:
      type: string
      description: The stage's own settings, as flags
output:
  precursors:
    - precursors:
        type: file
        description: The table of precursors
  comparisons:
    - comparisons:
        type: file
        description: Proteins compared between conditions
  by_sample:
    - by_sample:
        type: file
        description: Protein quantities by sample
  results:
    - results:
        type: file
        description: Files to publish
  record:
    - record:
        type: file
        description: The task's counts, time and memory
  versions:
    - versions:
        type: file
        description: The versions of the software
