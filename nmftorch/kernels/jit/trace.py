"""Values that record the arithmetic done on them as LLVM IR."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from llvmlite import ir

ENTRY = "kernel"
_I32, _I64 = ir.IntType(32), ir.IntType(64)


def _operator(instruction: str, swapped: bool = False) -> Callable[[Any, Any], Any]:
    flags = ("contract",) if instruction.startswith("f") else ()

    def apply(self: Any, other: Any) -> Any:
        operands = (self.ir, self.coerce(other))[:: -1 if swapped else 1]
        return type(self)(self.trace, getattr(self.trace.emit, instruction)(*operands, flags=flags))

    return apply


class Index:
    """A whole number known when the kernel runs: a size, an offset or an address."""

    def __init__(self, trace: Trace, value: ir.Value) -> None:
        self.trace, self.ir = trace, value

    @staticmethod
    def coerce(other: Index | int) -> ir.Value:
        """`other` as an operand."""
        return other.ir if isinstance(other, Index) else _I64(other)

    __add__ = __radd__ = _operator("add")
    __mul__ = __rmul__ = _operator("mul")
    __sub__, __floordiv__, __mod__ = _operator("sub"), _operator("sdiv"), _operator("srem")

    def at_most(self, limit: Index) -> Index:
        """The smaller of the two."""
        emit = self.trace.emit
        smaller = emit.select(emit.icmp_signed("<", self.ir, limit.ir), self.ir, limit.ir)
        return Index(self.trace, smaller)


class Vector:
    """One register of numbers. Its methods are named like torch's, so formulas run on both."""

    def __init__(self, trace: Trace, value: ir.Value) -> None:
        self.trace, self.ir = trace, value

    def coerce(self, other: Vector | float) -> ir.Value:
        """`other` as an operand."""
        return (other if isinstance(other, Vector) else self.trace.constant(other)).ir

    __add__ = __radd__ = _operator("fadd")
    __mul__ = __rmul__ = _operator("fmul")
    __sub__, __rsub__ = _operator("fsub"), _operator("fsub", swapped=True)
    __truediv__, __rtruediv__ = _operator("fdiv"), _operator("fdiv", swapped=True)

    def __neg__(self) -> Vector:
        return Vector(self.trace, self.trace.emit.fneg(self.ir, flags=("contract",)))

    def sqrt(self) -> Vector:
        """The square root."""
        return Vector(self.trace, self.trace.call("sqrt.{v}", self.ir.type, self.ir))

    def clamp_min(self, least: Vector | float) -> Vector:
        """The larger of the two."""
        emit, bound = self.trace.emit, self.coerce(least)
        below = emit.fcmp_ordered("<", self.ir, bound)
        return Vector(self.trace, emit.select(below, bound, self.ir))

    def clamp_max(self, most: Vector | float) -> Vector:
        """The smaller of the two."""
        return -(-self).clamp_min(-most)

    def only(self, lanes: ir.Value) -> Vector:
        """Zero outside the `lanes` that `Trace.first` chose."""
        return Vector(self.trace, self.trace.emit.select(lanes, self.ir, self.coerce(0.0)))

    def log(self) -> Vector:
        """The logarithm of a positive number m·2ᵉ, as e·log 2 + 2·atanh((m - 1)/(m + 1))."""
        trace, emit = self.trace, self.trace.emit
        bits = emit.bitcast(self.ir, trace.bits)
        offset = emit.sub(bits, emit.bitcast(self.coerce(math.sqrt(0.5)), trace.bits))
        exponent = emit.ashr(offset, trace.bits(trace.mantissa))
        reduced = emit.sub(bits, emit.shl(exponent, trace.bits(trace.mantissa)))
        m = Vector(trace, emit.bitcast(reduced, trace.vector))
        s = (m - 1) / (m + 1)
        series = [2 / (2 * n + 1) for n in range(4 if trace.mantissa == 23 else 10)]
        e = Vector(trace, emit.sitofp(exponent, trace.vector))
        return s * (s * s)._polynomial(series) + e * math.log(2)

    def exp(self) -> Vector:
        """The exponential, as 2ⁿ·exp(r) with r small. It saturates instead of overflowing."""
        trace, emit = self.trace, self.trace.emit
        limit = 87.0 if trace.mantissa == 23 else 708.0
        x = self.clamp_min(-limit).clamp_max(limit)
        n = Vector(trace, trace.call("rint.{v}", trace.vector, (x * (1 / math.log(2))).ir))
        series = [1 / math.factorial(k) for k in range(8 if trace.mantissa == 23 else 14)]
        near_one = emit.bitcast((x - n * math.log(2))._polynomial(series).ir, trace.bits)
        shift = emit.shl(emit.fptosi(n.ir, trace.bits), trace.bits(trace.mantissa))
        return Vector(trace, emit.bitcast(emit.add(near_one, shift), trace.vector))

    def __pow__(self, power: float) -> Vector:
        if power == 0.5:
            return self.sqrt()
        if power < 0:
            return 1 / self**-power
        if power in range(9):
            return math.prod([self] * int(power), start=self.trace.constant(1))
        return (self.log() * power).exp()

    def _polynomial(self, coefficients: list[float]) -> Any:
        result: Any = coefficients[-1]
        for coefficient in coefficients[-2::-1]:
            result = result * self + coefficient
        return result


class Accumulator:
    """A vector that changes from one turn of a traced loop to the next."""

    def __init__(self, trace: Trace, start: Vector | float = 0.0) -> None:
        self._trace = trace
        self._slot = trace.allocations.alloca(trace.vector)
        trace.emit.store(trace.constant(0).coerce(start), self._slot)

    @property
    def value(self) -> Vector:
        """The sum so far."""
        return Vector(self._trace, self._trace.emit.load(self._slot))

    def add(self, term: Vector) -> None:
        """Add to the sum."""
        self._trace.emit.store((self.value + term).ir, self._slot)


class Trace:
    """Builds one kernel: its loops and its reads and writes of memory."""

    def __init__(self, dtype: torch.dtype, lanes: int) -> None:
        self.lanes, self._size = lanes, dtype.itemsize
        single = dtype == torch.float32
        self.scalar = ir.FloatType() if single else ir.DoubleType()
        self.mantissa = 23 if single else 52
        self.vector = ir.VectorType(self.scalar, lanes)
        self.bits = ir.VectorType(ir.IntType(8 * self._size), lanes)
        self._module = ir.Module()
        signature = ir.FunctionType(ir.VoidType(), [_I64.as_pointer()])
        self._function = ir.Function(self._module, signature, ENTRY)
        self.allocations = ir.IRBuilder(self._function.append_basic_block())
        self.emit = ir.IRBuilder(self._function.append_basic_block())

    def program(self, body: Callable[..., None], arguments: int) -> str:
        """IR in which each thread takes the next item and runs `body`, until none is left.

        Its one argument points at: the next item, the next worker, the number of items, and
        the body's arguments.
        """
        emit, first = self.emit, self.emit.block
        slots = [emit.gep(self._function.args[0], [_I64(i)]) for i in range(arguments + 3)]
        items, *values = (Index(self, emit.load(slot)) for slot in slots[2:])
        worker = Index(self, emit.atomic_rmw("add", slots[1], _I64(1), "monotonic"))
        take = emit.append_basic_block()
        emit.branch(take)
        emit.position_at_end(take)
        item = Index(self, emit.atomic_rmw("add", slots[0], _I64(1), "monotonic"))
        with emit.if_then(emit.icmp_signed("<", item.ir, items.ir)):
            body(self, item, worker, *values)
            emit.branch(take)
        emit.ret_void()
        self.allocations.branch(first)
        return str(self._module)

    @contextmanager
    def loop(self, start: Index | int, stop: Index | int, step: int = 1) -> Iterator[Index]:
        """A loop that runs in the kernel, like `range`."""
        emit, before = self.emit, self.emit.block
        test, body, after = (emit.append_basic_block() for _ in range(3))
        emit.branch(test)
        emit.position_at_end(test)
        counter = emit.phi(_I64)
        counter.add_incoming(Index.coerce(start), before)
        emit.cbranch(emit.icmp_signed("<", counter, Index.coerce(stop)), body, after)
        emit.position_at_end(body)
        yield Index(self, counter)
        counter.add_incoming(emit.add(counter, _I64(step), flags=("nsw",)), emit.block)
        emit.branch(test)
        emit.position_at_end(after)

    def constant(self, value: float) -> Vector:
        """`value` in every lane."""
        return Vector(self, self.vector([float(value)] * self.lanes))

    def first(self, count: Index) -> ir.Value:
        """The choice of the first `count` lanes, for the ragged end of a row."""
        lane = self.bits.element
        numbers = self.bits([lane(i) for i in range(self.lanes)])
        return self.emit.icmp_signed("<", numbers, self._splat(self.emit.trunc(count.ir, lane)))

    def load(self, address: Index, offset: Index, lanes: ir.Value | None = None) -> Vector:
        """The vector that starts `offset` numbers after `address`; zero outside `lanes`."""
        pointer = self._pointer(address, offset, self.vector)
        if lanes is None:
            return Vector(self, self.emit.load(pointer, align=self._size))
        operands = pointer, _I32(self._size), lanes, self.constant(0).ir
        return Vector(self, self.call("masked.load.{v}.p0", self.vector, *operands))

    def store(self, x: Vector, address: Index, offset: Index, lanes: ir.Value = None) -> None:
        """Write `x`, or its `lanes`, where `load` would read."""
        pointer = self._pointer(address, offset, self.vector)
        if lanes is None:
            self.emit.store(x.ir, pointer, align=self._size)
        else:
            self.call("masked.store.{v}.p0", ir.VoidType(), x.ir, pointer, _I32(self._size), lanes)

    def prefetch(self, address: Index, offset: Index) -> None:
        """Ask for a cache line that will soon be read. It may lie beyond the tensor."""
        pointer = self._pointer(address, offset, self.scalar)
        self.call("prefetch.p0", ir.VoidType(), pointer, _I32(0), _I32(3), _I32(1))

    def broadcast(self, address: Index, offset: Index) -> Vector:
        """One number from memory, in every lane."""
        number = self.emit.load(self._pointer(address, offset, self.scalar))
        return Vector(self, self._splat(number))

    def copy(self, source: Index, read: Index, target: Index, write: Index) -> None:
        """Copy one number."""
        number = self.emit.load(self._pointer(source, read, self.scalar))
        self.emit.store(number, self._pointer(target, write, self.scalar))

    def store_sum(self, x: Vector, address: Index, offset: Index) -> None:
        """Write the sum of the lanes of `x`."""
        total = self.call("vector.reduce.fadd.{v}", self.scalar, self.scalar(0.0), x.ir)
        total.fastmath.add("reassoc")
        self.emit.store(total, self._pointer(address, offset, self.scalar))

    def call(self, intrinsic: str, returns: ir.Type, *operands: ir.Value) -> ir.Value:
        """Call an LLVM intrinsic; `{v}` in its name stands for the vector type."""
        name = "llvm." + intrinsic.format(v=f"v{self.lanes}f{8 * self._size}")
        if name not in self._module.globals:
            ir.Function(self._module, ir.FunctionType(returns, [x.type for x in operands]), name)
        return self.emit.call(self._module.globals[name], operands)

    def _pointer(self, address: Index, offset: Index, to: ir.Type) -> ir.Value:
        base = self.emit.inttoptr(address.ir, self.scalar.as_pointer())
        return self.emit.bitcast(self.emit.gep(base, [offset.ir]), to.as_pointer())

    def _splat(self, number: ir.Value) -> ir.Value:
        empty = ir.VectorType(number.type, self.lanes)(ir.Undefined)
        single = self.emit.insert_element(empty, number, _I32(0))
        return self.emit.shuffle_vector(single, empty, ir.VectorType(_I32, self.lanes)(None))
