"""Library-free DIA and diaPASEF proteomics. docs/api.md lists what is public."""

__version__ = "0.6.0"
