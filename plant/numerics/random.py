"""Random numbers that depend only on the seed, the run and their purpose.

The plant's numbers are a hash of a key and a position (SplitMix64; Steele, Lea and Flood 2014).
Nothing is consumed, so every policy meets the same epidemic, in any batch. Counts are drawn by
inversion, so a slightly larger mean gives a slightly larger count, not an unrelated one.
"""

import hashlib
import math

import numpy as np

from .arrays import Floats, Ints
from .kernels import inlined, innermost, kernel

_EXACT_BELOW = 100.0
"""For larger means the skew-corrected normal quantile is off by under 0.001 in probability."""


def keys(seed: int, runs: Ints, purpose: str) -> Ints:
    """One key for each run."""
    digest = hashlib.blake2b(f"{seed} {purpose}".encode(), digest_size=8).digest()
    return _keys(int.from_bytes(digest, "little", signed=True), runs)


def generator(seed: int, run: int, purpose: str) -> np.random.Generator:
    """A NumPy generator of one run's own, for estimators and policies."""
    key = int(keys(seed, np.array([run], dtype=np.int64), purpose)[0])
    return np.random.Generator(np.random.PCG64(key % 2**64))


@kernel
def mix(key: int, position: int) -> int:
    """64 random bits."""
    z = np.uint64(key) + np.uint64(position + 1) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return int(np.int64(z ^ (z >> np.uint64(31))))


@kernel
def _keys(key: int, runs: Ints) -> Ints:
    result = np.empty(len(runs), dtype=np.int64)
    for row in range(len(runs)):
        result[row] = mix(key, runs[row])
    return result


@innermost
def uniform(key: int, position: int) -> float:
    """Strictly between 0 and 1."""
    return float((np.uint64(mix(key, position)) >> np.uint64(12)) + 0.5) / 2.0**52


@inlined
def normal(key: int, position: int) -> float:
    """Standard normal, by the Box-Muller transform."""
    radius = math.sqrt(-2 * math.log(uniform(key, 2 * position)))
    return radius * math.cos(2 * math.pi * uniform(key, 2 * position + 1))


@kernel
def normals(run_keys: Ints, count: int) -> Floats:
    """A row of standard normal numbers for each key."""
    result = np.empty((len(run_keys), count))
    for row in range(len(run_keys)):
        for position in range(count):
            result[row, position] = normal(run_keys[row], position)
    return result


@innermost
def _invert(z: float, first: float, a: float, b: float) -> float:
    """The count at normal score z, where P(0) = first and P(k) = P(k - 1) (a + b / k)."""
    left = 0.5 * math.erfc(-z / math.sqrt(2)) - first
    count, mass = 0.0, first
    while left > 0 and mass > 0:
        count += 1
        mass *= a + b / count
        left -= mass
        if mass < 1e-17 and a + b / count < 1:
            break
    return count


@innermost
def poisson(z: float, mean: float) -> float:
    """The Poisson count at normal score z."""
    if mean < _EXACT_BELOW:
        return _invert(z, math.exp(-mean), 0.0, mean)
    return max(float(np.rint(mean + math.sqrt(mean) * z + (z * z - 1) / 6)), 0.0)


@kernel
def binomial(z: float, people: float, chance: float) -> float:
    """The binomial count at normal score z."""
    rare = min(chance, 1 - chance)
    if not rare > 0 or people == 0:
        return people if chance >= 1 else 0.0
    score, mean = z if rare == chance else -z, people * rare
    if mean < _EXACT_BELOW:
        odds = rare / (1 - rare)
        count = _invert(score, math.exp(people * math.log1p(-rare)), -odds, (people + 1) * odds)
    else:
        skew = (1 - 2 * rare) * (score * score - 1) / 6
        count = float(np.rint(mean + math.sqrt(mean * (1 - rare)) * score + skew))
    count = min(max(count, 0.0), people)
    return count if rare == chance else people - count


@kernel
def poissons(scores: Floats, means: Floats) -> Floats:
    """`poisson` over two vectors."""
    counts = np.empty(len(means))
    for i in range(len(means)):
        counts[i] = poisson(scores[i], means[i])
    return counts


@kernel
def daily_factor(sd: float, score: float) -> float:
    """A day's lognormal factor with mean 1, at a standard normal score."""
    return np.exp(sd * (score - sd / 2))  # type: ignore[no-any-return]
