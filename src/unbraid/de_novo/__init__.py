"""Sequencing spectra without a database, with an error rate."""

from unbraid.de_novo.merge import merge_de_novo
from unbraid.de_novo.stage import de_novo

__all__ = ["de_novo", "merge_de_novo"]
