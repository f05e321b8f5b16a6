"""Arrays as bytes, which can be stored, compared and hashed, and which nothing can change in place."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from controller.series import Floats

Singles = NDArray[np.float32]
Indices = NDArray[np.int64]


def pack(values: ArrayLike) -> bytes:
    return np.asarray(values, "<f4").tobytes()


def unpack(data: bytes, *shape: int) -> Floats:
    return np.frombuffer(data, "<f4").astype(float).reshape(shape or -1)


def excerpt(values: Floats, first: int, count: int) -> Floats:
    """`count` values from index `first`, with NaN wherever that lies outside the array."""
    part = np.full(count, np.nan)
    low, high = max(first, 0), min(first + count, len(values))
    if low < high:
        part[low - first : high - first] = values[low:high]
    return part


def averaged(values: Floats, count: int) -> Floats:
    """Each run of `count` values is replaced by its mean."""
    return values.reshape(-1, count).mean(1).repeat(count) if count > 1 else values
