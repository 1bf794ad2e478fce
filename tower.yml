reports:
  report.html:
    display: "The study's report"
  warnings.tsv:
    display: "Warnings about the runs and the study"
  unbraid_mqc.tsv:
    display: "Figures for each run"
  "**/matrices/proteins.tsv":
    display: "Protein quantities by run"
  comparisons.tsv:
    display: "Proteins compared between conditions"
