"""Letting public functions and classes take text wherever their annotations say Path."""

import inspect
import os
from collections.abc import Callable, Iterable, Sequence
from functools import cache, wraps
from pathlib import Path
from types import UnionType
from typing import Any, ParamSpec, TypeVar, Union, get_args, get_origin, get_type_hints

from unbraid.errors import InputError

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")
Converter = Callable[[str, Any], Any]


def _members(hint: Any) -> tuple[Any, ...]:
    return get_args(hint) if get_origin(hint) in (Union, UnionType) else (hint,)


def _one(name: str, value: Any) -> Any:
    if not isinstance(value, str | os.PathLike):
        return value
    if not os.fspath(value):
        raise InputError(name, "the path is empty", "Name a file or a folder")
    return Path(value)


def _several(name: str, value: Any) -> Any:
    """A lone path is a list of one, as text would else be taken letter by letter."""
    if isinstance(value, str | os.PathLike):
        return [_one(name, value)]
    if not isinstance(value, Iterable):
        return value
    return (tuple if isinstance(value, tuple) else list)(_one(name, item) for item in value)


@cache
def _converters(owner: Any) -> dict[str, Converter]:
    found: dict[str, Converter] = {}
    for name, hint in get_type_hints(owner).items():
        members = _members(hint)
        if any(get_origin(own) is Sequence and Path in _members(get_args(own)[0]) for own in members):
            found[name] = _several
        elif Path in members:
            found[name] = _one
    return found


def takes_text_paths(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    signature = inspect.signature(function)

    @wraps(function)
    def converting(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
        given = signature.bind(*args, **kwargs)
        for name, convert in _converters(function).items():
            if name in given.arguments:
                given.arguments[name] = convert(name, given.arguments[name])
        return function(*given.args, **given.kwargs)

    return converting


def convert_text_paths(instance: Any) -> None:
    """For the `__post_init__` of a dataclass, which may be frozen."""
    kind: Any = type(instance)
    for name, convert in _converters(kind).items():
        object.__setattr__(instance, name, convert(name, getattr(instance, name)))
