"""Small Hermitian matrices, written out entry by entry for `over_bins`.

A vector of n complex numbers is a list of 2n reals. A Hermitian matrix is packed as n² reals:
its diagonal, then the real and imaginary part of each entry below it, row by row.
"""

import math
from dataclasses import dataclass

from nmftorch.kernels.divergence import Number

Packed = list[Number]


@dataclass(frozen=True)
class Complex:
    """A complex number whose parts are tensors or traced vectors."""

    re: Number
    im: Number

    def __add__(self, other: "Complex") -> "Complex":
        return Complex(self.re + other.re, self.im + other.im)

    def __sub__(self, other: "Complex") -> "Complex":
        return Complex(self.re - other.re, self.im - other.im)

    def __mul__(self, other: "Complex") -> "Complex":
        re, im = self.re * other.re - self.im * other.im, self.re * other.im + self.im * other.re
        return Complex(re, im)

    def scaled(self, gain: Number) -> "Complex":
        """The product with a real number."""
        return Complex(self.re * gain, self.im * gain)

    def conj(self) -> "Complex":
        """The conjugate."""
        return Complex(self.re, -self.im)

    def power(self) -> Number:
        """The squared magnitude."""
        return self.re * self.re + self.im * self.im


def total(terms: list[Number]) -> Number:
    """The sum, without adding a zero to begin with."""
    result = terms[0]
    for term in terms[1:]:
        result = result + term
    return result


def split(numbers: list[Number], size: int) -> list[list[Number]]:
    """Consecutive lists of `size`."""
    return [numbers[start : start + size] for start in range(0, len(numbers), size)]


def paired(reals: list[Number]) -> list[Complex]:
    """Complex numbers from alternating real and imaginary parts."""
    return [Complex(re, im) for re, im in split(reals, 2)]


def unpaired(numbers: list[Complex]) -> list[Number]:
    """The inverse of `paired`."""
    return [part for z in numbers for part in (z.re, z.im)]


def below(n: int) -> list[tuple[int, int]]:
    """The places below the diagonal, in packed order."""
    return [(i, j) for i in range(n) for j in range(i)]


def outer(x: list[Complex]) -> Packed:
    """`x xᴴ`."""
    return [z.power() for z in x] + unpaired([x[i] * x[j].conj() for i, j in below(len(x))])


def inner(x: list[Complex], y: list[Complex]) -> Complex:
    """`xᴴ y`."""
    result: Complex = total([a.conj() * b for a, b in zip(x, y, strict=True)])
    return result


def trace_of_product(A: Packed, B: Packed) -> Number:
    """`tr(A B)`."""
    n, products = math.isqrt(len(A)), [a * b for a, b in zip(A, B, strict=True)]
    return total(products[:n]) + 2 * total(products[n:])


def weighted_sum(weights: list[Number], matrices: list[Packed]) -> Packed:
    """`Σ wⱼ Aⱼ`."""
    size = len(matrices[0])
    return [total([w * A[i] for w, A in zip(weights, matrices, strict=True)]) for i in range(size)]


def times(A: Packed, x: list[Complex]) -> list[Complex]:
    """`A x`."""
    y = [z.scaled(A[i]) for i, z in enumerate(x)]
    for (i, j), entry in zip(below(len(x)), paired(A[len(x) :]), strict=True):
        y[i], y[j] = y[i] + entry * x[j], y[j] + entry.conj() * x[i]
    return y


def invert(A: Packed, least: float) -> tuple[Packed, Number]:
    """The inverse and the log determinant of a positive definite matrix.

    Pivots are kept above `least` times their diagonal entry, which rounding could undercut.
    """
    if len(A) == 4:
        a, d, b = A[0], A[1], Complex(A[2], A[3])
        determinant = (a * d - b.power()).clamp_min(least * a * d)
        scale = 1 / determinant
        return [d * scale, a * scale, -b.re * scale, -b.im * scale], determinant.log()
    n = math.isqrt(len(A))
    pivots, lower = A[:n], dict(zip(below(n), paired(A[n:]), strict=True))
    undo: dict[tuple[int, int], Complex] = {}  # -L⁻¹ below the diagonal, for A = L D Lᴴ
    for k in range(n):
        pivots[k] = pivots[k].clamp_min(least * A[k])
        for i in range(k + 1, n):
            undo[i, k] = factor = lower[i, k].scaled(1 / pivots[k])
            pivots[i] = pivots[i] - (factor * lower[i, k].conj()).re
            for j in range(k + 1, i):
                lower[i, j] = lower[i, j] - factor * lower[j, k].conj()
            for j in range(k):
                undo[i, j] = undo[i, j] - factor * undo[k, j]
    scales = [1 / pivot for pivot in pivots]
    diagonal = [
        total([scales[i], *(undo[k, i].power() * scales[k] for k in range(i + 1, n))])
        for i in range(n)
    ]
    off = [
        total([undo[i, j].scaled(-scales[i])]
              + [undo[k, i].conj() * undo[k, j].scaled(scales[k]) for k in range(i + 1, n)])
        for i, j in below(n)
    ]  # fmt: skip
    return diagonal + unpaired(off), total([pivot.log() for pivot in pivots])
