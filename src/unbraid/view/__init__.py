"""The results of a study in a browser."""

from unbraid.view.server import view

__all__ = ["view"]
