"""Classifiers, error rates, protein inference and estimators. They take arrays, and know no stage."""
