"""exp, log, pow, sin, cos, tanh, expit and xlogy for any number of lanes.

A lane's result does not depend on the width or on the other lanes. Each function reduces its
argument to a small interval and sums a Taylor series or a continued fraction there.
Rare arguments go to the C library.
"""

import math
import sys
from collections.abc import Callable, Sequence
from fractions import Fraction

from nlident.compiler.llvm.builder import Builder, Operand, Value

# Adding this rounds to an integer, and leaves that integer in the low bits.
_ROUNDER = 1.5 * 2.0**52
_LARGEST_REDUCED_ANGLE = 2.0**20


def _split(digits: str, bits: int, parts: int) -> list[float]:
    """A constant as a sum of doubles. All but the last are short, so their multiples are exact."""
    rest, pieces = Fraction(digits), []
    for _ in range(parts - 1):
        unit = Fraction(2) ** (math.frexp(rest)[1] - bits)
        pieces.append(float(rest // unit * unit))
        rest -= Fraction(pieces[-1])
    return [*pieces, float(rest)]


_LN2 = _split("0.693147180559945309417232121458176568075500134360", 32, 2)
_HALF_PI = _split("1.570796326794896619231321691639751442098584699687", 33, 3)


def _polynomial(b: Builder, x: Value, coefficients: Sequence[float]) -> Value:
    """Estrin's scheme, whose chain of dependent operations is short."""
    terms: list[Operand] = list(coefficients)
    while len(terms) > 2:
        pairs = [b.fma(x, high, low) for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms = [*pairs, *terms[2 * len(pairs) :]]
        x = b.mul(x, x)
    return b.fma(x, terms[1], terms[0])


def _bits(b: Builder, x: Value) -> Value:
    return b.cast("bitcast", x, "i64")


def _double(b: Builder, bits: Value) -> Value:
    return b.cast("bitcast", bits, "double")


def _at_most(b: Builder, x: Value, limit: float) -> Value:
    return b.select(b.compare("olt", limit, x), limit, x)


def _at_least(b: Builder, x: Value, limit: float) -> Value:
    return b.select(b.compare("ogt", limit, x), limit, x)


def _reduce(b: Builder, x: Value, period: Sequence[float]) -> tuple[Value, Value]:
    """x = n * period + r. Returns n + _ROUNDER, and r."""
    rounded = b.fma(x, 1 / sum(period), _ROUNDER)
    n = b.sub(rounded, _ROUNDER)
    for piece in period:
        x = b.fma(n, -piece, x)
    return rounded, x


def _small_expm1(b: Builder, r: Value) -> Value:
    series = _polynomial(b, r, [1 / math.factorial(k) for k in range(2, 14)])
    return b.fma(b.mul(r, r), series, r)


def _power_of_two(b: Builder, rounded: Value) -> Value:
    return _double(b, b.binary("shl", b.binary("add", _bits(b, rounded), 1023), 52))


def exp(b: Builder, x: Value, tail: Value | None = None) -> Value:
    """exp(x + tail), for a tail below the last bit of x."""
    clamped = _at_least(b, _at_most(b, x, 710.0), -746.0)
    rounded, r = _reduce(b, clamped, _LN2)
    if tail is not None:
        r = b.add(r, b.select(b.compare("oeq", clamped, x), tail, 0.0))
    # The scale comes in two halves, since the whole may be out of range when the result is not.
    half = b.fma(b.sub(rounded, _ROUNDER), 0.5, _ROUNDER)
    first = _power_of_two(b, half)
    second = _power_of_two(b, b.add(b.sub(rounded, half), _ROUNDER))
    return b.mul(b.fma(_small_expm1(b, r), first, first), second)


def tanh(b: Builder, x: Value) -> Value:
    """With x = n log(2) / 2 + r and Lambert's fraction tanh(r) = odd / even, in one division."""
    size = _at_most(b, b.intrinsic("fabs", x), 20.0)
    rounded, r = _reduce(b, size, [piece / 2 for piece in _LN2])
    scale, square = _power_of_two(b, rounded), b.mul(r, r)
    odd = b.fma(b.mul(square, r), b.fma(square, 1 / 495, 4 / 33), r)
    even = b.fma(square, b.fma(square, b.fma(square, 1 / 10395, 2 / 99), 5 / 11), 1.0)
    below = b.sub(even, odd)  # exp(2 r) - 1 = 2 odd / below
    above = b.fma(b.sub(scale, 1.0), below, b.mul(scale, b.add(odd, odd)))
    return b.intrinsic("copysign", b.div(above, b.fma(below, 2.0, above)), x)


def _log_parts(b: Builder, x: Value) -> tuple[Value, Value, Value, Value]:
    """e, f, s and the series in log(x) = e log(2) + 2 s + s * series, where x = 2**e (1 + f)."""
    lowest = 0x3FE6A09E667F3BCD  # the bits of sqrt(1/2), where 1 + f begins
    shifted = b.binary("add", _bits(b, x), (1023 << 52) - lowest)
    biased = b.binary("or", b.binary("lshr", shifted, 52), (1023 + 52) << 52)
    e = b.sub(_double(b, biased), 2.0**52 + 1023)
    mantissa = _double(b, b.binary("add", b.binary("and", shifted, (1 << 52) - 1), lowest))
    f = b.sub(mantissa, 1.0)
    s = b.div(f, b.add(mantissa, 1.0))
    square = b.mul(s, s)
    return e, f, s, b.mul(square, _polynomial(b, square, [2 / k for k in range(3, 25, 2)]))


def _not_normal(b: Builder, x: Value) -> Value:
    """Whether x is anything but a positive, finite, normal number."""
    small, large = b.compare("ult", x, sys.float_info.min), b.compare("oeq", x, math.inf)
    return b.binary("or", small, large)


def log(b: Builder, x: Value) -> Value:
    e, f, s, series = _log_parts(b, x)
    # 2 s = f - s f, which keeps the rounding of s out of the leading term.
    correction = b.fma(s, b.sub(series, f), b.mul(e, _LN2[1]))
    usual = b.fma(e, _LN2[0], b.add(f, correction))
    return b.rarely(_not_normal(b, x), usual, lambda: b.library("log", x))


def power(b: Builder, x: Value, y: Value) -> Value:
    """exp(y log x), with the logarithm carried in two doubles."""
    e, f, s, series = _log_parts(b, x)
    twice, whole = b.add(s, s), b.mul(e, _LN2[0])
    remainder = b.intrinsic("fma", b.neg(s), f, b.sub(f, twice))
    missed = b.mul(b.mul(remainder, b.sub(1.0, s)), b.fma(s, s, 1.0))
    rough = b.add(whole, twice)
    rest = b.fma(s, series, b.fma(e, _LN2[1], missed))
    rest = b.add(rest, b.add(b.sub(whole, rough), twice))
    high = b.add(rough, rest)
    low = b.add(b.sub(rough, high), rest)
    product = b.mul(y, high)
    usual = exp(b, product, b.fma(y, low, b.intrinsic("fma", y, high, b.neg(product))))
    wild = b.compare("ueq", b.intrinsic("fabs", y), math.inf)
    return b.rarely(b.binary("or", _not_normal(b, x), wild), usual, lambda: b.library("pow", x, y))


def _sinusoid(b: Builder, x: Value, name: str) -> Value:
    rounded, r = _reduce(b, x, _HALF_PI)
    square = b.mul(r, r)
    odd = _polynomial(b, square, [(-1) ** k / math.factorial(2 * k + 1) for k in range(1, 9)])
    even = _polynomial(b, square, [(-1) ** k / math.factorial(2 * k) for k in range(2, 9)])
    sine = b.fma(b.mul(r, square), odd, r)
    cosine = b.fma(square, b.fma(square, even, -0.5), 1.0)
    quadrant = b.binary("add", _bits(b, rounded), int(name == "cos"))
    value = b.select(b.binary("icmp eq", b.binary("and", quadrant, 1), 0), sine, cosine)
    sign = b.binary("shl", b.binary("and", quadrant, 2), 62)
    usual = _double(b, b.binary("xor", _bits(b, value), sign))
    is_large = b.compare("ogt", b.intrinsic("fabs", x), _LARGEST_REDUCED_ANGLE)
    return b.rarely(is_large, usual, lambda: b.library(name, x))


def _xlogy(b: Builder, x: Value, y: Value) -> Value:
    vanishes = b.binary("and", b.compare("oeq", x, 0.0), b.compare("ord", y, y))
    return b.select(vanishes, 0.0, b.mul(x, log(b, y)))


FUNCTIONS: dict[str, Callable[..., Value]] = {
    "exp": exp,
    "log": log,
    "pow": power,
    "sin": lambda b, x: _sinusoid(b, x, "sin"),
    "cos": lambda b, x: _sinusoid(b, x, "cos"),
    "tanh": tanh,
    "expit": lambda b, x: b.div(1.0, b.add(1.0, exp(b, b.neg(x)))),
    "xlogy": _xlogy,
}
