"""Values that record the arithmetic done on them as the text of LLVM IR."""

from __future__ import annotations

import functools
import itertools
import math
import struct
from collections import ChainMap
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

ENTRY = "kernel"
_MASKING_BYTES = 64  # vectors this wide have mask registers; narrower masked stores are slow


def _operator(instruction: str, swapped: bool = False) -> Callable[[Any, Any], Any]:
    def apply(self: Any, other: Any) -> Any:
        a, b = (self.ir, self.coerce(other))[:: -1 if swapped else 1]
        return type(self)(self.trace, self.trace.value(f"{instruction} {self.kind} {a}, {b}"))

    return apply


class Index:
    """A whole number known when the kernel runs: a size, an offset or an address."""

    kind = "i64"

    def __init__(self, trace: Trace, ir: str) -> None:
        self.trace, self.ir = trace, ir

    @staticmethod
    def coerce(other: Index | int) -> str:
        """`other` as an operand."""
        return other.ir if isinstance(other, Index) else str(other)

    __add__ = __radd__ = _operator("add")
    __mul__ = __rmul__ = _operator("mul")
    __sub__, __floordiv__, __mod__ = _operator("sub"), _operator("sdiv"), _operator("srem")
    __rsub__ = _operator("sub", swapped=True)

    def at_most(self, limit: Index | int) -> Index:
        """The smaller of the two."""
        operands = f"i64 {self.ir}", f"i64 {self.coerce(limit)}"
        return Index(self.trace, self.trace.call("smin.i64", "i64", *operands))

    def rounded_up(self, step: int) -> Index:
        """The first multiple of `step` that is not below it."""
        return Index(self.trace, ((self + (step - 1)) // step * step).ir)


@dataclass(frozen=True)
class Lanes:
    """The first `count` lanes of a vector, for the ragged end of a row."""

    count: Index
    ir: str


class Vector:
    """One register of numbers. Its methods are named like torch's, so formulas run on both."""

    def __init__(self, trace: Trace, ir: str) -> None:
        self.trace, self.ir, self.kind = trace, ir, trace.vector

    def __str__(self) -> str:
        return f"{self.kind} {self.ir}"

    def coerce(self, other: Vector | float) -> str:
        """`other` as an operand."""
        return (other if isinstance(other, Vector) else self.trace.constant(other)).ir

    __add__ = __radd__ = _operator("fadd contract")
    __mul__ = __rmul__ = _operator("fmul contract")
    __sub__, __rsub__ = _operator("fsub contract"), _operator("fsub contract", swapped=True)
    __truediv__, __rtruediv__ = _operator("fdiv"), _operator("fdiv", swapped=True)

    def __neg__(self) -> Vector:
        return self._then(f"fneg contract {self}")

    def sqrt(self) -> Vector:
        """The square root."""
        return Vector(self.trace, self.trace.call("sqrt.{v}", self.kind, str(self)))

    def clamp_min(self, least: Vector | float) -> Vector:
        """The larger of the two."""
        return self._bounded("olt", self.coerce(least))

    def clamp_max(self, most: Vector | float) -> Vector:
        """The smaller of the two."""
        return self._bounded("ogt", self.coerce(most))

    def __le__(self, other: Vector | float) -> Vector:
        """One where it holds, and zero elsewhere."""
        holds = self.trace.value(f"fcmp ole {self}, {self.coerce(other)}")
        return self._then(f"uitofp {self.trace.flags} {holds} to {self.kind}")

    def only(self, lanes: Lanes) -> Vector:
        """Zero outside the `lanes` that `Trace.first` chose."""
        return self._then(f"select {lanes.ir}, {self}, {self.trace.constant(0)}")

    def paired(self, other: Vector) -> Vector:
        """Both, rounded to bfloat16, in the upper and the lower half of each float32."""
        t, bits = self.trace, self.trace.bits
        upper, lower = (
            t.value(f"add {bits} {x._bits()}, splat (i32 32768)") for x in (self, other)
        )
        upper = t.value(f"and {bits} {upper}, splat (i32 -65536)")
        lower = t.value(f"lshr {bits} {lower}, splat (i32 16)")
        return self._from_bits(t.value(f"or {bits} {upper}, {lower}"))

    def plus_pairs(self, a: Vector, b: Vector) -> Vector:
        """It plus both products of two `paired` vectors, on a processor with `fast_bfloat16`."""
        t, halves = self.trace, f"<{2 * self.trace.lanes} x bfloat>"
        operands = (f"{halves} " + t.value(f"bitcast {x} to {halves}") for x in (a, b))
        return Vector(t, t.call("x86.avx512bf16.dpbf16ps.512", self.kind, str(self), *operands))

    def log(self) -> Vector:
        """The logarithm of a positive number."""
        return log_of_product([self])

    def exp(self) -> Vector:
        """The exponential, as 2ⁿ·exp(r) with r small. It saturates instead of overflowing."""
        t = self.trace
        limit = 87.0 if t.mantissa == 23 else 708.0
        x = self.clamp_min(-limit).clamp_max(limit)
        n = Vector(t, t.call("rint.{v}", self.kind, str(x * (1 / math.log(2)))))
        series = [1 / math.factorial(k) for k in range(8 if t.mantissa == 23 else 14)]
        near_one = (x - n * math.log(2))._polynomial(series)._bits()
        exponent = t.value(f"fptosi {n} to {t.bits}")
        shift = t.value(f"shl {t.bits} {exponent}, splat ({t.whole} {t.mantissa})")
        return self._from_bits(t.value(f"add {t.bits} {near_one}, {shift}"))

    def __pow__(self, exponent: float) -> Any:
        return power(self, exponent)

    def _split(self) -> tuple[Vector, Vector]:
        """A positive number m·2ᵉ as m, within √2 of one, and e times the mantissa's range."""
        t, root = self.trace, self.trace.constant(math.sqrt(0.5))
        offset = t.value(f"sub {t.bits} {self._bits()}, {root._bits()}")
        shifted = t.value(f"and {t.bits} {offset}, splat ({t.whole} {-(2**t.mantissa)})")
        m = self._from_bits(t.value(f"sub {t.bits} {self._bits()}, {shifted}"))
        return m, self._then(f"sitofp {t.bits} {shifted} to {self.kind}")

    def _then(self, instruction: str) -> Vector:
        return Vector(self.trace, self.trace.value(instruction))

    def _bounded(self, beyond: str, bound: str) -> Vector:
        outside = self.trace.value(f"fcmp {beyond} {self}, {bound}")
        return self._then(f"select {self.trace.flags} {outside}, {self.kind} {bound}, {self}")

    def _bits(self) -> str:
        return self.trace.value(f"bitcast {self} to {self.trace.bits}")

    def _from_bits(self, bits: str) -> Vector:
        return self._then(f"bitcast {self.trace.bits} {bits} to {self.kind}")

    def _polynomial(self, coefficients: list[float]) -> Any:
        result: Any = coefficients[-1]
        for coefficient in coefficients[-2::-1]:
            result = result * self + coefficient
        return result


def log_of_product(factors: list[Vector]) -> Vector:
    """For up to a hundred positive numbers, whose product need not be in range.

    The logarithm of m·2ᵉ is e·log 2 + 2·atanh((m - 1)/(m + 1)).
    """
    (m, e), *others = (x._split() for x in factors)
    for mantissa, exponent in others:
        m, e = m * mantissa, e + exponent
    if others:
        m, carried = m._split()
        e += carried
    s, digits = (m - 1) / (m + 1), m.trace.mantissa
    series = [2 / (2 * n + 1) for n in range(4 if digits == 23 else 10)]
    return s * (s * s)._polynomial(series) + e * (math.log(2) / 2**digits)


def power(x: Any, exponent: float) -> Any:
    """`x ** exponent` by the cheapest of the other operations."""
    if exponent == 0.5:
        return x.sqrt()
    if exponent < 0:
        return 1 / power(x, -exponent)
    if exponent in range(9):
        return math.prod([x] * int(exponent), start=1.0)
    return (x.log() * exponent).exp()


class Accumulator:
    """A vector that changes from one turn of a traced loop to the next."""

    def __init__(self, trace: Trace, start: Vector | float = 0.0) -> None:
        self._trace, self._slot = trace, trace.allocate(trace.vector)
        self._set(start if isinstance(start, Vector) else trace.constant(start))

    @property
    def value(self) -> Vector:
        """The sum so far."""
        return Vector(self._trace, self._trace.read(f"load {self._trace.vector}, ptr {self._slot}"))

    def add(self, term: Vector) -> None:
        """Add to the sum."""
        self._set(self.value + term)

    def _set(self, x: Vector) -> None:
        self._trace.emit(f"store {x}, ptr {self._slot}")


class Trace:
    """Builds one kernel: its loops and its reads and writes of memory."""

    def __init__(self, dtype: torch.dtype, lanes: int) -> None:
        self.dtype, self.lanes, self._size = dtype, lanes, dtype.itemsize
        self.scalar, self.mantissa = ("float", 23) if dtype == torch.float32 else ("double", 52)
        self.whole = f"i{8 * self._size}"
        self.vector, self.bits, self.flags = (
            f"<{lanes} x {kind}>" for kind in (self.scalar, self.whole, "i1")
        )
        self._names = (f"%v{n}" for n in itertools.count())
        self._lines: list[str] = []
        self._entry: list[str] = []
        self._declarations: dict[str, str] = {}
        #: What has been computed already, with one map for each enclosing loop or branch.
        self._known: ChainMap[str, str] = ChainMap()
        self._pointers: dict[str, str] = {}

    def program(self, body: Callable[..., None], arguments: int) -> str:
        """IR in which each thread takes the next item and runs `body`, until none is left.

        Its one argument points at: the next item, the next worker, the number of items, and
        the body's arguments. Only a thread that gets an item counts as a worker.
        """
        slots = [self.value(f"getelementptr i64, ptr %all, i64 {i}") for i in range(arguments + 3)]
        items, *values = (Index(self, self.read(f"load i64, ptr {slot}")) for slot in slots[2:])
        for x in values:
            self._pointers[x.ir] = self.value(f"inttoptr i64 {x.ir} to ptr")

        def take(slot: str) -> Index:
            return Index(self, self.read(f"atomicrmw add ptr {slot}, i64 1 monotonic"))

        first = take(slots[0])
        with self._when(self._less(first, items)):
            worker = take(slots[1])
            with self._repeat(first, items, lambda _: take(slots[0])) as item:
                body(self, item, worker, *values)
        head = f"define void @{ENTRY}(ptr %all) nounwind {{"
        lines = [*self._declarations.values(), head, *self._entry, *self._lines, "ret void", "}"]
        return "\n".join(lines)

    def loop(self, start: Index | int, stop: Index | int, step: int = 1) -> Any:
        """A loop that runs in the kernel, like `range`, as a context that gives its counter."""
        return self._repeat(start, stop, lambda counter: counter + step)

    def on_change(self, x: Index) -> Any:
        """A context that runs unless x, never negative, is as this worker last saw it here."""
        slot = self.allocate("i64")
        self._entry.append(f"store i64 -1, ptr {slot}")
        last = self.read(f"load i64, ptr {slot}")
        self.emit(f"store i64 {x.ir}, ptr {slot}")
        return self._when(self.value(f"icmp ne i64 {last}, {x.ir}"))

    def if_positive(self, x: Vector) -> Any:
        """A context that runs if the first lane of x is above zero."""
        number = self.value(f"extractelement {x}, i32 0")
        return self._when(self.value(f"fcmp ogt {self.scalar} {number}, 0.0"))

    def constant(self, value: float) -> Vector:
        """`value` in every lane."""
        return Vector(self, _splat_of(self.scalar, float(value)))

    def first(self, count: Index) -> Lanes:
        """The choice of the first `count` lanes, for the ragged end of a row."""
        numbers = ", ".join(f"i32 {i}" for i in range(self.lanes))
        bound = self._splat("i32", self.value(f"trunc i64 {count.at_most(self.lanes).ir} to i32"))
        chosen = self.value(f"icmp slt <{self.lanes} x i32> <{numbers}>, {bound}")
        return Lanes(count, f"{self.flags} {chosen}")

    def local(self, numbers: int) -> Index:
        """The address of room for so many numbers on the worker's stack."""
        pointer = self.allocate(f"[{numbers} x {self.scalar}]")
        self._pointers[pointer] = pointer
        return Index(self, pointer)

    def load(self, address: Index, offset: Index | int, lanes: Lanes | None = None) -> Vector:
        """The vector that starts `offset` numbers after `address`; zero outside `lanes`."""
        pointer = self._pointer(address, offset)
        if lanes is None:
            return Vector(self, self.read(f"load {self.vector}, {pointer}, align {self._size}"))
        operands = pointer, f"i32 {self._size}", lanes.ir, str(self.constant(0))
        return Vector(self, self.call("masked.load.{v}.p0", self.vector, *operands))

    def store(
        self, x: Vector, address: Index, offset: Index | int, lanes: Lanes | None = None
    ) -> None:
        """Write `x`, or its `lanes`, where `load` would read."""
        pointer = self._pointer(address, offset)
        whole = f"store {x}, {pointer}, align {self._size}"
        if lanes is None:
            return self.emit(whole)
        masked = "masked.store.{v}.p0", "void", str(x), pointer, f"i32 {self._size}", lanes.ir
        if self.lanes * self._size >= _MASKING_BYTES:
            self.call(*masked)
            return None
        with self._when(self._less(lanes.count, self.lanes), otherwise=whole):
            self.call(*masked)

    def prefetch(self, address: Index, offset: Index) -> None:
        """Ask for a cache line that will soon be read. It may lie beyond the tensor."""
        self.call("prefetch.p0", "void", self._pointer(address, offset), "i32 0", "i32 3", "i32 1")

    def broadcast(self, address: Index, offset: Index | int) -> Vector:
        """One number from memory, in every lane."""
        number = self.read(f"load {self.scalar}, {self._pointer(address, offset)}")
        return Vector(self, self._splat(self.scalar, number))

    def copy(self, source: Index, read: Index | int, target: Index, write: Index | int) -> None:
        """Copy one number."""
        number = self.read(f"load {self.scalar}, {self._pointer(source, read)}")
        self.emit(f"store {self.scalar} {number}, {self._pointer(target, write)}")

    def store_first(self, x: Vector, address: Index, offset: Index | int) -> None:
        """Write the first lane of `x`."""
        number = self.value(f"extractelement {x}, i32 0")
        self.emit(f"store {self.scalar} {number}, {self._pointer(address, offset)}")

    def store_sum(self, x: Vector, address: Index, offset: Index | int) -> None:
        """Write the sum of the lanes of `x`."""
        self.store_first(self.summed(x), address, offset)

    def summed(self, x: Vector) -> Vector:
        """The sum of the lanes of `x`, in every lane."""
        for distance in self._halvings():
            x = x + self._shuffled(x, x, [i ^ distance for i in range(self.lanes)])
        return x

    def transposed(self, square: list[Vector]) -> list[Vector]:
        """The columns of as many vectors as there are lanes, by swapping ever smaller blocks."""
        square, n = list(square), self.lanes
        for size in self._halvings():
            low = [n + i - size if i & size else i for i in range(n)]
            for top in (i for i in range(n) if not i & size):
                pair = square[top], square[top + size]
                square[top] = self._shuffled(*pair, low)
                square[top + size] = self._shuffled(*pair, [i + size for i in low])
        return square

    def emit(self, instruction: str) -> None:
        """Add an instruction that gives no value."""
        self._lines.append(instruction)

    def read(self, instruction: str) -> str:
        """Add an instruction whose value may differ each time, and give its name."""
        name = next(self._names)
        self._lines.append(f"{name} = {instruction}")
        return name

    def value(self, instruction: str) -> str:
        """The name of what a pure instruction gives. It is added unless it is known already."""
        for scope in self._known.maps:
            if instruction in scope:
                return scope[instruction]
        name = self._known[instruction] = self.read(instruction)
        return name

    def allocate(self, kind: str) -> str:
        """A pointer to room for that type on the stack."""
        name = next(self._names)
        self._entry.append(f"{name} = alloca {kind}, align {self.lanes * self._size}")
        return name

    def call(self, intrinsic: str, returns: str, *operands: str) -> str:
        """Call an LLVM intrinsic; `{v}` in its name stands for the vector type."""
        name = "@llvm." + intrinsic.format(v=f"v{self.lanes}f{8 * self._size}")
        if name not in self._declarations:
            kinds = (x[: x.index(">") + 1] if x[0] == "<" else x.split()[0] for x in operands)
            self._declarations[name] = f"declare {returns} {name}({', '.join(kinds)})"
        instruction = f"call {returns} {name}({', '.join(operands)})"
        if returns != "void":
            return self.read(instruction)
        self.emit(instruction)
        return ""

    @contextmanager
    def _repeat(
        self, start: Index | int, stop: Index | int, following: Callable[[Index], Index]
    ) -> Iterator[Index]:
        with self._when(self._less(start, stop)):
            before, body, end, after, counter, later = itertools.islice(self._names, 6)
            self._enter(before)
            self._enter(body)
            self.emit(f"{counter} = phi i64 [{Index.coerce(start)}, {before}], [{later}, {end}]")
            yield Index(self, counter)
            self._enter(end)
            self.emit(f"{later} = add i64 {following(Index(self, counter)).ir}, 0")
            more = self._less(Index(self, later), stop)
            self.emit(f"br i1 {more}, label {body}, label {after}\n{after[1:]}:")

    @contextmanager
    def _when(self, condition: str, otherwise: str = "") -> Iterator[None]:
        then, other, after = itertools.islice(self._names, 3)
        self.emit(f"br i1 {condition}, label {then}, label {other}\n{then[1:]}:")
        self._known = self._known.new_child()
        yield
        self._known = self._known.parents
        self.emit(f"br label {after}\n{other[1:]}:\n{otherwise}")
        self._enter(after)

    def _enter(self, block: str) -> None:
        self.emit(f"br label {block}\n{block[1:]}:")

    def _less(self, a: Index | int, b: Index | int) -> str:
        return self.value(f"icmp slt i64 {Index.coerce(a)}, {Index.coerce(b)}")

    def _pointer(self, address: Index, offset: Index | int) -> str:
        base = self._pointers.get(address.ir) or self.value(f"inttoptr i64 {address.ir} to ptr")
        offset_ir = Index.coerce(offset)
        return "ptr " + self.value(f"getelementptr {self.scalar}, ptr {base}, i64 {offset_ir}")

    def _splat(self, kind: str, number: str) -> str:
        vector, zeros = f"<{self.lanes} x {kind}>", f"<{self.lanes} x i32> zeroinitializer"
        single = self.value(f"insertelement {vector} poison, {kind} {number}, i32 0")
        return self.value(f"shufflevector {vector} {single}, {vector} poison, {zeros}")

    def _shuffled(self, a: Vector, b: Vector, order: list[int]) -> Vector:
        picks = f"<{self.lanes} x i32> <{', '.join(f'i32 {i}' for i in order)}>"
        return Vector(self, self.value(f"shufflevector {a}, {b}, {picks}"))

    def _halvings(self) -> list[int]:
        return [self.lanes >> n for n in range(1, self.lanes.bit_length())]


@functools.cache
def _splat_of(scalar: str, value: float) -> str:
    """LLVM spells a constant of either precision by the bits of a double."""
    exact = float(np.float32(value)) if scalar == "float" else value
    return f"splat ({scalar} 0x{struct.pack('>d', exact).hex()})"
