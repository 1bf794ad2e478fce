# Written by assets/generate.py.
name: report
description: "Write one self-contained HTML page about a study. Each optional input adds its panels."
keywords: [proteomics, mass spectrometry, DIA]
tools:
  - unbraid:
      description: Library-free DIA and diaPASEF proteomics
      licence: [Apache-2.0]
input:
  - precursors:
      type: file
      description: The table of precursors
  - tables:
      type: file
      description: Further tables to show
  - study:
      type: file
      description: The study's record so far
  - flags:
      type: string
      description: The stage's own settings, as flags
output:
  page:
    - page:
        type: file
        description: The report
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
