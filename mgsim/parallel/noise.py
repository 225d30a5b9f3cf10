"""Random numbers that are a function of the cell's global index, so of no rank count."""

import hashlib

import numpy as np

GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)


def scramble(words: np.ndarray) -> np.ndarray:
    """The output function of SplitMix64 (Steele, Lea and Flood 2014): a bijection on 64 bits."""
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))


def standard_normal(seed: int, stream: str, indices: np.ndarray) -> np.ndarray:
    """One independent value for each index, by Box-Muller: sqrt(-2 ln u) cos(2 pi v)."""
    keys = np.frombuffer(hashlib.sha256(f"{seed}/{stream}".encode()).digest(), dtype="<u8")

    def uniform(key: np.uint64) -> np.ndarray:
        bits = scramble(indices * GOLDEN_GAMMA + key) >> np.uint64(12)
        return (bits + 0.5) * 2.0**-52

    return np.sqrt(-2 * np.log(uniform(keys[0]))) * np.cos(2 * np.pi * uniform(keys[1]))
