"""Spectral libraries: reading them as library entries, and writing them."""
