# Written by assets/generate.py.
name: test_data
description: "Simulate a tiny diaPASEF run and a tiny mzML run, with their FASTA, their truth and a samplesheet."
keywords: [proteomics, mass spectrometry, DIA]
tools:
  - unbraid:
      description: Library-free DIA and diaPASEF proteomics
      licence: [Apache-2.0]
output:
  folder:
    - folder:
        type: file
        description: Two simulated runs with their FASTA, truth and samplesheet
