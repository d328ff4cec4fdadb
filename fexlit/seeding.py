"""Randomness as a function of what it is for, so that no rank or restart changes it."""

from zlib import crc32

import numpy as np


def generator(*purpose: int | str) -> np.random.Generator:
    """Return the generator for a purpose such as `(seed, "starts", step, job)`."""
    return np.random.default_rng([crc32(p.encode()) if isinstance(p, str) else p for p in purpose])
