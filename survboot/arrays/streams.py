"""Every random number of a run. A change here changes users' replicates: see `draws_version`.

A number is fixed by the seed, its purpose and its position, never by what was drawn before it.
So threads, block sizes and clusters cannot change it.

A *word* is a random number of 64 bits. There are two sources of words:

- A scheme takes them from a PCG64 stream, by `replicate_words`.
- An imputation takes one word as a *key*, and `derive` gives that key's word at any position. A
  derived word can be a key in turn, so each variable, replicate and row can have its own.

`uniform`, `below`, `signs` and `normal` turn words into numbers of the same shape.
"""

import hashlib
from enum import IntEnum
from functools import lru_cache

import numpy as np

from survboot.arrays import Array

# The constants of the SplitMix64 generator.
_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_FIRST_MULTIPLIER = np.uint64(0xBF58476D1CE4E5B9)
_SECOND_MULTIPLIER = np.uint64(0x94D049BB133111EB)

_UNIFORM_BITS = 52  # of a word; with half a step added, they fit a float exactly
_SPARE_BITS = np.uint64(64 - _UNIFORM_BITS)
_BITS_OF_ONE = np.float64(1).view(np.uint64)
_WORDS_AT_ONCE = 1 << 16  # few enough for the processor's cache


class Purpose(IntEnum):
    """What numbers are drawn for. Each purpose has streams of its own, so its value is fixed."""

    RESCALED = 1
    RAO_WU = 2
    BERNOULLI = 3
    UNSCALED = 4
    JACKKNIFE = 5
    IMPUTATION = 6
    POPULATION = 7  # a simulation study's population
    RUN = 8  # one run of a simulation study
    REIMPUTATION = 9  # re-imputation in the replicates
    FURTHER = 10  # the further imputations of the full sample
    CHOSEN = 11  # the rows that the simulated second component chooses
    NEW_VALUES = 12  # their new values
    NEW_DONORS = 13  # their new donors
    POISSON = 14  # the signs of a Poisson stage
    SDR = 15  # the signs of successive difference replication


def bit_generator(seed: int, purpose: Purpose, *key: int) -> np.random.PCG64:
    """Return the stream of a seed and a purpose. Each `key` gives another, independent one."""
    return np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(int(purpose), *key)))


def replicate_words(seed: int, purpose: Purpose, stage: int, span: range, width: int) -> Array:
    """Return the words (replicates × `width`) of the replicates in `span`, for one stage.

    Replicate b owns the b-th stretch of `width` words in the stage's stream.
    """
    generator = bit_generator(seed, purpose, stage)
    generator.advance(span.start * width)
    return generator.random_raw((len(span), width))


def derive(keys: Array, counters: Array | int) -> Array:
    """Return word number `counters`, from 0, of the SplitMix64 generators that start at `keys`.

    The keys and the counters broadcast against each other.
    """
    return _mixed(keys + steps_to(counters))


def steps_to(counters: Array | int) -> Array:
    """Return what a SplitMix64 generator adds to its key to reach each of the `counters`."""
    # An array wraps round at 2⁶⁴ in silence, as the generator needs. A single number would warn.
    counters = np.atleast_1d(np.asarray(counters, np.uint64))
    return (counters + np.uint64(1)) * _INCREMENT


def _mixed(states: Array) -> Array:
    """Turn states of SplitMix64 into its words, in place."""
    shifted = states >> np.uint64(30)
    states ^= shifted
    states *= _FIRST_MULTIPLIER
    states ^= np.right_shift(states, np.uint64(27), out=shifted)
    states *= _SECOND_MULTIPLIER
    states ^= np.right_shift(states, np.uint64(31), out=shifted)
    return states


def variable_key(seed: int, name: str, purpose: Purpose = Purpose.IMPUTATION) -> Array:
    """Return the key of a variable's imputation draws, as an array of one word.

    It rests on the variable's name, so that other variables do not affect it.
    """
    digest = hashlib.sha256(name.encode()).digest()
    name_number = int.from_bytes(digest[:8], "little")
    return bit_generator(seed, purpose, name_number).random_raw(1)


def replicate_keys(seed: int, name: str, purpose: Purpose, part: int, span: range) -> Array:
    """Return the keys (replicates × 1) of a variable's draws in the replicates in `span`.

    Each `part` of the work, such as one of two passes, has other keys.
    """
    return derive(_part_key(seed, name, purpose, part), np.array(span)[:, None])


@lru_cache(maxsize=4096)  # Every block asks again, for each variable and pass.
def _part_key(seed: int, name: str, purpose: Purpose, part: int) -> Array:
    return derive(variable_key(seed, name, purpose), part)


def uniform(words: Array) -> Array:
    """Turn words into uniform numbers strictly between 0 and 1."""
    return ((words >> _SPARE_BITS).view(np.int64) + 0.5) * 2.0**-_UNIFORM_BITS


def uniforms_at(keys: Array, counters: Array | int) -> Array:
    """Return `uniform(derive(keys, counters))` as (replicates × counters), a few rows at a time.

    `keys` is (replicates × 1).
    """
    steps = steps_to(counters)
    uniforms = np.empty((len(keys), steps.size))
    at_once = max(_WORDS_AT_ONCE // steps.size, 1)
    for start in range(0, len(keys), at_once):
        replicates = slice(start, start + at_once)
        uniforms[replicates] = uniforms_after(keys[replicates], steps)
    return uniforms


def uniforms_after(keys: Array, steps: Array) -> Array:
    """Return `uniform(derive(keys, counters))`, given the `steps_to` those counters."""
    # With the exponent of 1, the bits are a float from 1 to 2. So all can be done in place.
    words = _mixed(keys + steps)
    words >>= _SPARE_BITS
    words |= _BITS_OF_ONE
    uniforms = words.view(float)
    uniforms -= 1 - 2.0 ** -(_UNIFORM_BITS + 1)
    return uniforms


def leading_bits_after(keys: Array, steps: Array, bits: int) -> Array:
    """Return ⌊u × 2^`bits`⌋ for the numbers u of `uniforms_after`, with no more than 52 bits."""
    words = _mixed(keys + steps)
    words >>= np.uint64(64 - bits)
    return words.view(np.int64)


def below(words: Array, bound: Array | int) -> Array:
    """Turn words into whole numbers from 0 to `bound` − 1, each with the same chance."""
    return (uniform(words) * bound).astype(np.intp)


def signs(words: Array) -> Array:
    """Turn words into +1 or −1, each with the chance 1/2."""
    return 1 - 2 * below(words, 2)


def normal(words: Array) -> Array:
    """Turn words into standard normal numbers."""
    from scipy.special import ndtri

    return ndtri(uniform(words))
