"""Every random number of a run. A change here changes users' replicates: see DRAWS_VERSION.

A number is fixed by the seed, its purpose and its position, never by what was drawn before it.
So threads, block sizes and clusters cannot change it.
"""

import hashlib
from enum import IntEnum

import numpy as np

from survboot.arrays import Array

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_AT_ONCE = 1 << 16


class Purpose(IntEnum):
    RESCALED = 1
    RAO_WU = 2
    BERNOULLI = 3
    UNSCALED = 4
    JACKKNIFE = 5
    IMPUTATION = 6
    POPULATION = 7
    RUN = 8
    REDRAW = 9  # the passes in the replicates
    FURTHER = 10  # the further imputations of the full sample
    CHOSEN = 11  # the second component of a chain: its rows, their new values, and their donors
    NEW_VALUES = 12
    NEW_DONORS = 13
    POISSON = 14
    SDR = 15


def bit_generator(seed: int, purpose: Purpose, *key: int) -> np.random.PCG64:
    return np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(int(purpose), *key)))


def replicate_words(seed: int, purpose: Purpose, stage: int, span: range, width: int) -> Array:
    """`width` raw words for each replicate: replicate b owns the b-th stretch of the stream."""
    generator = bit_generator(seed, purpose, stage)
    generator.advance(span.start * width)
    return generator.random_raw((len(span), width))


def derive(keys: Array, counters: Array | int) -> Array:
    """Output number `counters` of the SplitMix64 generators that start at `keys`."""
    word = keys + (np.atleast_1d(np.asarray(counters, np.uint64)) + np.uint64(1)) * _GOLDEN
    word ^= word >> np.uint64(30)
    word *= np.uint64(0xBF58476D1CE4E5B9)
    word ^= word >> np.uint64(27)
    word *= np.uint64(0x94D049BB133111EB)
    word ^= word >> np.uint64(31)
    return word


def variable_key(seed: int, name: str, purpose: Purpose = Purpose.IMPUTATION) -> Array:
    """The root of a variable's imputation draws; other variables do not affect it."""
    digest = hashlib.sha256(name.encode()).digest()
    stream = bit_generator(seed, purpose, int.from_bytes(digest[:8], "little"))
    return stream.random_raw(1)


def replicate_keys(seed: int, name: str, purpose: Purpose, part: int, span: range) -> Array:
    """(replicates × 1): the roots of a variable's draws in one part of the work."""
    return derive(derive(variable_key(seed, name, purpose), part), np.array(span)[:, None])


def uniform(words: Array) -> Array:
    """Uniform numbers strictly between 0 and 1."""
    return ((words >> np.uint64(12)).view(np.int64) + 0.5) * 2.0**-52


def uniforms_at(keys: Array, counters: Array | int) -> Array:
    """`uniform(derive(…))` for keys (replicates × 1), by parts that fit the processor's cache."""
    out = np.empty((len(keys), np.size(counters)))
    step, counters = max(_AT_ONCE // out.shape[1], 1), np.asarray(counters, np.uint64)
    for start in range(0, len(keys), step):
        out[start : start + step] = uniform(derive(keys[start : start + step], counters))
    return out


def below(words: Array, bound: Array | int) -> Array:
    """Whole numbers from 0 to `bound` − 1."""
    return (uniform(words) * bound).astype(np.intp)


def normal(words: Array) -> Array:
    from scipy.special import ndtri

    return ndtri(uniform(words))
