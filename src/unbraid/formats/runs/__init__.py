"""Instrument runs and peak lists: reading them as scans, and writing them."""
