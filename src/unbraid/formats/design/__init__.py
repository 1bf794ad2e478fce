"""What users say of a study: samplesheets, SDRF and window tables."""
