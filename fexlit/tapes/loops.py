"""Loops over points that the compiler turns into vector instructions.

The C library's exp, log and sin take one number at a time, and would cost most of a fit.
"""

import math

import numpy as np

from fexlit.tapes.compiling import kernel, summing_kernel

Vector = np.ndarray
# Adding this rounds a number to a whole one, which then stands in the last bits.
_ROUNDER = 1.5 * 2.0**52
_LOG_2 = (6.93147180369123816490e-01, 1.90821492927058770002e-10)
_HALF_PI = (1.57079632673412561417e00, 6.07710050630396597660e-11, 2.02226624879595063154e-21)
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
_SIN_SERIES = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(8, -1, -1))
_COS_SERIES = tuple((-1) ** k / math.factorial(2 * k) for k in range(8, -1, -1))
_ATANH_SERIES = tuple(2 / (2 * k + 1) for k in range(10, -1, -1))
_ROOT_HALF_BITS = int(np.float64(0.5**0.5).view(np.int64))
_LARGEST_EXPONENT, _LARGEST_ANGLE = 700.0, 1e6


@summing_kernel
def dot(a: Vector, b: Vector) -> float:
    total = 0.0
    for p in range(len(a)):
        total += a[p] * b[p]
    return total


@kernel
def fill(out: Vector, value: float) -> None:
    for p in range(len(out)):
        out[p] = value


@kernel
def scale(out: Vector, a: Vector, factor: float) -> None:
    for p in range(len(out)):
        out[p] = factor * a[p]


@kernel
def scale_in_place(out: Vector, factor: float) -> None:
    for p in range(len(out)):
        out[p] *= factor


@kernel
def add_scaled(out: Vector, a: Vector, factor: float) -> None:
    for p in range(len(out)):
        out[p] += factor * a[p]


@kernel
def multiply(out: Vector, a: Vector, b: Vector, factor: float) -> None:
    for p in range(len(out)):
        out[p] = factor * a[p] * b[p]


@kernel
def add_product(out: Vector, a: Vector, b: Vector, factor: float) -> None:
    for p in range(len(out)):
        out[p] += factor * a[p] * b[p]


@kernel
def exponentials(out: Vector, z: Vector, rate: float) -> None:
    for p in range(len(out)):
        exponent = rate * z[p]
        rounded = np.float64(exponent * (1 / math.log(2)) + _ROUNDER)
        octaves = rounded - _ROUNDER
        rest, total = exponent - octaves * _LOG_2[0] - octaves * _LOG_2[1], 0.0
        for coefficient in _EXP_SERIES:
            total = total * rest + coefficient
        total *= np.int64((rounded.view(np.int64) + 1023) << 52).view(np.float64)
        total = 0.0 if exponent < -_LARGEST_EXPONENT else total
        out[p] = np.inf if exponent > _LARGEST_EXPONENT else total


@kernel
def logarithms(out: Vector, z: Vector, tiny: float) -> None:
    for p in range(len(out)):
        bits = np.float64(tiny if z[p] == 0 else z[p]).view(np.int64)
        octaves = (bits - _ROOT_HALF_BITS) >> 52
        near_one = np.int64(bits - (octaves << 52)).view(np.float64)
        ratio, total = (near_one - 1) / (near_one + 1), 0.0
        for coefficient in _ATANH_SERIES:
            total = total * (ratio * ratio) + coefficient
        total = total * ratio + np.float64(np.int32(octaves)) * math.log(2)
        out[p] = total if (z[p] >= 0) & (z[p] < np.inf) else np.nan


@kernel
def waves(sines: Vector, cosines: Vector, z: Vector) -> None:
    for p in range(len(z)):
        rounded = np.float64(z[p] * (2 / math.pi) + _ROUNDER)
        quarters, turn = rounded - _ROUNDER, rounded.view(np.int64)
        rest = z[p] - quarters * _HALF_PI[0] - quarters * _HALF_PI[1] - quarters * _HALF_PI[2]
        rest = rest if abs(z[p]) < _LARGEST_ANGLE else np.nan
        odd = even = 0.0
        for coefficient in _SIN_SERIES:
            odd = odd * (rest * rest) + coefficient
        for coefficient in _COS_SERIES:
            even = even * (rest * rest) + coefficient
        sine, cosine = (even if turn & 1 else odd * rest), (odd * rest if turn & 1 else even)
        sines[p] = -sine if turn & 2 else sine
        cosines[p] = -cosine if (turn + 1) & 2 else cosine
