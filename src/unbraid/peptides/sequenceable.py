"""Which peptides de novo sequencing can read. It is known before any run is opened."""

from unbraid.chemistry.labels import parse_labels
from unbraid.chemistry.modifications import parse_rules
from unbraid.errors import InputError
from unbraid.settings import IndexSettings


def check_sequenceable(settings: IndexSettings) -> None:
    """Refuse what would put a mass on every peptide that sequencing does not know."""
    if parse_labels(settings.labels):
        raise InputError("--de-novo", "it cannot sequence the channels of --labels", "Leave one of the two out")
    if any(rule.terminus.endswith("c-term") for rule in parse_rules(settings.fixed_mods, "--fixed-mods")):
        raise InputError("--de-novo", "it cannot sequence a fixed C-terminal modification", "Leave one of the two out")
