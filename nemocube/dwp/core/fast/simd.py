"""The innermost loop of the compiled kernels, as vector instructions, and the decorator they share.

numba's own vectoriser keeps running sums in memory. Held in registers they are several times faster.
LLVM maps these vectors onto whatever the processor has.
"""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir
from numba import extending

from ....private_api.numba import cgutils, cpu_features, types

# Columns in a tile: six rows of them must fit in the vector registers.
LANES = 32 if "+avx512f" in cpu_features() else 8
MOST_ROWS = 6
intrinsic: Any = extending.intrinsic  # its functions are called without their first argument

# numba renews a cached function only when its own file changes, not one that it calls into. So each
# kernel's name carries a digest of all the sources, and no stale machine code can be picked up. It carries
# LANES too: that is compiled in, and code for another width would write beyond the ends of its arrays.
_DWP = Path(__file__).parents[2]
_SOURCES = sorted([_DWP / "weights.py", *_DWP.glob("core/fast/*.py"), *_DWP.glob("fit/*.py")])
_EDITION = f"{zlib.crc32(b''.join(path.read_bytes() for path in _SOURCES)):08x}"


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """A serial numba function that releases the GIL, cached on disk where a folder is writable.

    Threads come from the caller: numba's `parallel=True` can abort the process under dask's threads.
    `_nrt=False` suits a small function that allocates nothing: it spares its arrays' reference counting.
    """
    if function is None:
        return lambda f: kernel(f, **options)
    function.__qualname__ += f"_{_EDITION}_{LANES}"
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, **options}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


def _start(
    context: Any, builder: Any, signature: Any, args: Any, array: int, index: int | None = None
) -> Any:
    """The address of an array argument's first element, or of the one that another argument gives."""
    data = context.make_array(signature.args[array])(context, builder, args[array]).data
    if index is None:
        return data
    return builder.gep(data, [context.cast(builder, args[index], signature.args[index], types.intp)])


def _spread(builder: Any, value: Any, vector: Any) -> Any:
    first = builder.insert_element(ir.Constant(vector, None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(
        first, first, ir.Constant(ir.VectorType(ir.IntType(32), vector.count), None)
    )


def _prefetch(builder: Any, address: Any) -> None:
    """Ask for a cache line that will be needed soon. Any address is allowed."""
    address, number = builder.bitcast(address, cgutils.voidptr_t), ir.IntType(32)
    signature = ir.FunctionType(ir.VoidType(), [address.type, number, number, number])
    function = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
    builder.call(function, [address, number(0), number(2), number(1)])


@intrinsic
def prefetch(_: Any, array: Any, at: Any) -> Any:
    """Fetch the cache line of an element of a contiguous array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        _prefetch(builder, _start(context, builder, signature, args, 0, 1))
        return context.get_dummy_value()

    return types.void(array, at), generate


@intrinsic
def scale_16(_: Any, source: Any, factor: Any, out: Any, at: Any) -> Any:
    """out[at : at + 16] = factor * source[:16]"""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector, call = ir.VectorType(ir.DoubleType(), 16), (context, builder, signature, args)
        values = builder.load(builder.bitcast(_start(*call, 0), vector.as_pointer()), align=8)
        target = builder.bitcast(_start(*call, 2, 3), vector.as_pointer())
        builder.store(builder.fmul(values, _spread(builder, args[1], vector)), target, align=8)
        return context.get_dummy_value()

    return types.void(source, factor, out, at), generate


def _load(builder: Any, start: Any, offset: Any, vector: Any) -> Any:
    return builder.load(builder.bitcast(builder.gep(start, [offset]), vector.as_pointer()), align=8)


def _fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return builder.fadd(builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])


@intrinsic
def nested_sum(_: Any, table: Any, base: Any, strides: Any, weights: Any, j: Any) -> Any:
    """The sum over the 4^d window at `base`, axis within axis, with (axis, 4) weights from j on.

    `strides` is a tuple, so d is known when compiling and the sum has no loop. Its last one must be 1.
    With this sum in plain numba loops, interpolating one value a star takes over a third longer.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector, call = ir.VectorType(ir.DoubleType(), 4), (context, builder, signature, args)
        factors, steps = _start(*call, 3, 4), cgutils.unpack_tuple(builder, args[2])

        def along(a: int, start: Any) -> Any:
            if a == len(steps) - 1:
                return _load(builder, start, cgutils.intp_t(0), vector)
            total = ir.Constant(vector, [-0.0] * 4)
            for k in range(4):
                weight = _spread(
                    builder, builder.load(builder.gep(factors, [cgutils.intp_t(4 * a + k)])), vector
                )
                total, start = (
                    _fma(builder, weight, along(a + 1, start), total),
                    builder.gep(start, [steps[a]]),
                )
            return total

        last = _load(builder, factors, cgutils.intp_t(4 * len(steps) - 4), vector)
        terms = builder.fmul(along(0, _start(*call, 0, 1)), last)
        a, b, c, d = (builder.extract_element(terms, ir.IntType(32)(k)) for k in range(4))
        return builder.fadd(builder.fadd(a, b), builder.fadd(c, d))

    return types.float64(table, base, strides, weights, j), generate


@intrinsic(prefer_literal=True)
def panel_sum(
    _: Any,
    rows: Any,
    lanes: Any,
    table: Any,
    base: Any,
    ahead: Any,
    offsets: Any,
    i: Any,
    weights: Any,
    j: Any,
    count: Any,
    out: Any,
) -> Any:
    """A small matrix product over flat arrays, for a literal number of `rows` and of `lanes`:

    out[r, :lanes] = the sum over k < count of weights[j + r * count + k] times the numbers from
    table[base + offsets[i + k]] on. Those `ahead` of them are fetched for a later call.
    """
    vector = ir.VectorType(ir.DoubleType(), lanes.literal_value)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        call = context, builder, signature, args
        table, offsets, weights, out = (_start(*call, *pair) for pair in ((2, 3), (5, 6), (7, 8), (10,)))
        ahead, count = (context.cast(builder, args[n], signature.args[n], types.intp) for n in (4, 9))
        sums = [
            cgutils.alloca_once_value(builder, ir.Constant(vector, None)) for _ in range(rows.literal_value)
        ]
        with cgutils.for_range(builder, count) as loop:
            offset = builder.load(builder.gep(offsets, [loop.index]))
            values = _load(builder, table, offset, vector)
            _prefetch(builder, builder.gep(table, [builder.add(offset, ahead)]))
            for r, total in enumerate(sums):
                weight = builder.load(
                    builder.gep(weights, [builder.add(loop.index, builder.mul(count, count.type(r)))])
                )
                builder.store(
                    _fma(builder, _spread(builder, weight, vector), values, builder.load(total)), total
                )
        for r, total in enumerate(sums):
            target = builder.bitcast(builder.gep(out, [count.type(r * LANES)]), vector.as_pointer())
            builder.store(builder.load(total), target, align=8)
        return context.get_dummy_value()

    return types.void(rows, lanes, table, base, ahead, offsets, i, weights, j, count, out), generate
