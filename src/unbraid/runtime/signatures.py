"""The types of a kernel's arguments, written as JSON and read again."""

from importlib import import_module
from typing import Any

import numba
import numpy as np
from numba.core import types


def name_of(thing: Any) -> str:
    return f"{thing.__module__}:{thing.__qualname__}"


def named(name: str) -> Any:
    module, _, own = name.partition(":")
    return getattr(import_module(module), own)


def described(kind: Any) -> Any:
    """A number is a text, a tuple a list, and anything else an object."""
    match kind:
        case types.Array():
            return {"of": described(kind.dtype), "axes": f"{kind.ndim}{kind.layout}{'w' * kind.mutable}"}
        case types.Record():
            fields = " ".join(f"{name}:{member}" for name, member in kind.members)
            return {"record": fields, "is_aligned": kind.aligned}
        case types.NamedTuple() | types.NamedUniTuple():
            return {"class": name_of(kind.instance_class), "fields": [described(field) for field in kind]}
        case types.Tuple() | types.UniTuple():
            return [described(item) for item in kind]
    return str(kind)


def typed(description: Any) -> Any:
    """The inverse of `described`."""
    match description:
        case {"of": item, "axes": axes}:
            return types.Array(typed(item), int(axes[0]), axes[1], readonly="w" not in axes)
        case {"record": fields, "is_aligned": is_aligned}:
            return numba.from_dtype(np.dtype([tuple(field.split(":")) for field in fields.split()], align=is_aligned))
        case {"class": name, "fields": fields}:
            return types.BaseTuple.from_types([typed(field) for field in fields], named(name))
        case list():
            return types.BaseTuple.from_types([typed(item) for item in description])
        case _:
            return numba.from_dtype(np.dtype(description))
