"""What is learned or predicted. A model that is fitted to a study has one fit for each fold, made without it."""
