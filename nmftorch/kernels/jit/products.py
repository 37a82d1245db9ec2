"""Products of small matrices inside a kernel, in full precision or in bfloat16."""

from dataclasses import dataclass, replace

from nmftorch.kernels.jit.machine import processor
from nmftorch.kernels.jit.trace import Index, Trace, Vector

#: How many vectors wide a product is.
WIDE = 2


@dataclass(frozen=True)
class Matrix:
    """Rows in memory, `stride` numbers apart, from so many numbers after an address."""

    t: Trace
    address: Index
    start: Index | int
    stride: Index | int

    def moved(self, numbers: Index) -> "Matrix":
        """The same rows, from so many numbers further on."""
        return replace(self, start=self.start + numbers)

    def read(self, row: Index, column: Index | int) -> Vector:
        """The vector that starts there."""
        return self.t.load(self.address, self._at(row, column))

    def broadcast(self, row: Index, column: Index) -> Vector:
        """One number, in every lane."""
        return self.t.broadcast(self.address, self._at(row, column))

    def write(self, x: Vector, row: Index, column: Index | int) -> None:
        """Write where `read` would read."""
        self.t.store(x, self.address, self._at(row, column))

    def write_row(self, row: Index, vectors: list[Vector]) -> None:
        """Write vectors one after another, from the start of a row."""
        for number, x in enumerate(vectors):
            self.write(x, row, number * self.t.lanes)

    def _at(self, row: Index, column: Index | int) -> Index:
        return self.start + row * self.stride + column


@dataclass(frozen=True)
class MatrixProducts:
    """In bfloat16, each number of an operand holds two terms of a sum, for twice the speed."""

    t: Trace
    bfloat16: bool

    def operands(self, terms: list[Vector]) -> list[Vector]:
        """Vectors along a sum as `add` takes them. Those of its first half take in the second."""
        half = len(terms) // 2
        return list(map(Vector.paired, terms[:half], terms[half:])) if self.bfloat16 else terms

    def depth(self, terms: int) -> int:
        """How many numbers so many terms of a sum take."""
        return terms // 2 if self.bfloat16 else terms

    def add(self, out: Matrix, a: Matrix, b: Matrix, rows: Index, depth: Index | int) -> None:
        """`out += a @ b`, for a of (rows, depth). A few rows of b at a time stay in registers.

        Both are read on to the end of those few, where a must be zero and b finite.
        """
        t, across = self.t, range(0, WIDE * self.t.lanes, self.t.lanes)
        held = min(processor().registers // 4, WIDE * t.lanes)
        with t.loop(0, depth, held) as first:
            of_b = [[b.read(first + i, c) for c in across] for i in range(held)]
            with t.loop(0, rows) as row:
                sums = [out.read(row, c) for c in across]
                for i, vectors in enumerate(of_b):
                    x = a.broadcast(row, first + i)
                    sums = [self._plus(total, x, y) for total, y in zip(sums, vectors, strict=True)]
                out.write_row(row, sums)

    def _plus(self, total: Vector, x: Vector, y: Vector) -> Vector:
        return total.plus_pairs(x, y) if self.bfloat16 else total + x * y
