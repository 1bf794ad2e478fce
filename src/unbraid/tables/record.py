"""run.json, the record of a study: the pipeline writes it, and the report reads it."""

RECORD_VERSION = 1
