"""Decoders for the three MS-Numpress codecs (Teleman et al., Mol Cell Proteomics 2014)."""

import struct

import numpy as np

from unbraid.runtime.kernels import Array, kernel


@kernel
def _unpack_integers(nibbles: Array) -> tuple[Array, bool]:
    """Each integer is a count of leading 0 nibbles (or, above 8, of leading F nibbles), then the rest, lowest first."""
    values = np.empty(len(nibbles), np.int64)
    count = 0
    at = 0
    while at < len(nibbles):
        head = int(nibbles[at])
        if head == 0 and at == len(nibbles) - 1:  # padding to a whole byte
            break
        stored = 8 - head if head <= 8 else 16 - head
        if at + stored >= len(nibbles):
            return values[:count], False
        value = 0 if head <= 8 else -(1 << 4 * stored)
        for place in range(stored):
            value |= int(nibbles[at + 1 + place]) << 4 * place
        values[count] = value
        count += 1
        at += 1 + stored
    return values[:count], True


def _integers(data: bytes) -> Array:
    packed = np.frombuffer(data, np.uint8)
    values, whole = _unpack_integers(np.column_stack([packed >> 4, packed & 15]).ravel().astype(np.int64))
    if not whole:
        raise ValueError("a Numpress array ends inside a number")
    return values


def _scale(data: bytes) -> float:
    if len(data) < 8 or not (scale := struct.unpack_from(">d", data)[0]) > 0:
        raise ValueError("a Numpress array has no scale")
    return float(scale)


def decode_linear(data: bytes) -> Array:
    """Two fixed-point values, then each later one as its distance from the line through the two before."""
    if len(data) == 8:
        return np.empty(0)
    first = np.frombuffer(data[8:16], "<u4").astype(np.int64)
    steps = np.cumsum(np.concatenate([np.diff(first), _integers(data[16:]).astype(np.int32)]))
    return np.cumsum(np.concatenate([first[:1], steps])) / _scale(data)


def decode_counts(data: bytes) -> Array:
    return _integers(data).astype(np.uint32).astype(np.float64)


def decode_logarithms(data: bytes) -> Array:
    return np.empty(0) if len(data) == 8 else np.expm1(np.frombuffer(data[8:], "<u2") / _scale(data))
