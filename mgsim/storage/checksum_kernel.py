"""The hash in a checkpoint's checksum. It is part of the format."""

import numpy as np


def hashed(words: np.ndarray, firsts: np.ndarray) -> np.uint64:
    """The sum of scramble(word xor position * GOLDEN_GAMMA), both as in `parallel.noise`.

    Row i of `words` holds the positions from firsts[i] on.
    """
    total = np.uint64(0)
    for i in range(len(words)):
        row, key = words[i], firsts[i] * np.uint64(0x9E3779B97F4A7C15)
        for j in range(len(row)):
            word = np.uint64(row[j]) ^ key
            word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
            word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
            total += word ^ (word >> np.uint64(31))
            key += np.uint64(0x9E3779B97F4A7C15)
    return total
