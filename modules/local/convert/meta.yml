# Written by assets/generate.py.
name: convert
description: "Read a raw run into the run store, with its scans grouped by isolation window."
keywords: [proteomics, mass spectrometry, DIA]
tools:
  - unbraid:
      description: Library-free DIA and diaPASEF proteomics
      licence: [Apache-2.0]
input:
  - - meta:
        type: map
        description: The run's id and acquisition
    - run:
        type: file
        description: A raw run
  - windows:
      type: file
      description: A table of isolation windows
  - flags:
      type: string
      description: The stage's own settings, as flags
output:
  store:
    - - meta:
          type: map
          description: The run's id and acquisition
      - store:
          type: file
          description: The run store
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
