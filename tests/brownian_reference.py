"""The Brownian motions as the manual defines them, one value at a time, with Python's integers and fractions."""

import math
from fractions import Fraction
from functools import cache

import numpy as np


def philox(counter, key):
    counter, key = list(counter), list(key)
    for _ in range(10):
        high0, low0 = divmod(0xD2511F53 * counter[0], 2**32)
        high1, low1 = divmod(0xCD9E8D57 * counter[2], 2**32)
        counter = [high1 ^ counter[1] ^ key[0], low1, high0 ^ counter[3] ^ key[1], low0]
        key = [(key[0] + 0x9E3779B9) % 2**32, (key[1] + 0xBB67AE85) % 2**32]
    return counter


@cache
def normal(point, key, sample, stream):
    words = philox((*point, sample // 4, stream), (key % 2**32, key // 2**32))
    of_radius, of_angle = ((word + 0.5) / 2**32 for word in words[sample % 4 // 2 * 2 :][:2])
    return math.sqrt(-2 * math.log(of_radius)) * (math.cos, math.sin)[sample % 2](2 * math.pi * (of_angle - 0.5))


def motion(time, *which):
    """B(time), for the key, the sample and the stream."""
    start, length = Fraction(0), Fraction(1)
    left, right = 0.0, normal((0, 0), *which)
    for level in range(20):
        if time in (start, start + length):
            break
        place = 2**level + int(start / length)
        middle = (left + right) / 2 + math.sqrt(length) / 2 * normal((place, 0), *which)
        length /= 2
        if time < start + length:
            right = middle
        else:
            start, left = start + length, middle
    share = float((time - start) / length)
    deviation = math.sqrt(share * (1 - share) * length)
    return left + share * (right - left) + deviation * normal((time.numerator, time.denominator), *which)


def increments(steps, seed, sample, stream=0, unknown=0):
    return np.diff([motion(Fraction(n, steps), seed + (unknown << 53), sample, stream) for n in range(steps + 1)])
