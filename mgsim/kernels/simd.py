"""Short vectors for kernels whose loops LLVM would not vectorise by itself.

Arrays are indexed as if flat, with no check of bounds. These work only in kernels.
"""

import contextlib
import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba import extending, njit, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable


def _if_known(**options: bool) -> dict[str, Any]:
    """Those of some undocumented options that this Numba has. They only save time."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


def _hint(emit: Callable[..., None]) -> Callable[..., None]:
    """For advice to LLVM that reaches into llvmlite. Without it a kernel is only slower."""

    @functools.wraps(emit)
    def attempt(*arguments: Any) -> None:
        with contextlib.suppress(AttributeError, TypeError, ValueError):
            emit(*arguments)

    return attempt


def allocating(allocates: bool) -> dict[str, bool]:
    """The option by which a function that makes no array counts no references."""
    return _if_known(_nrt=allocates)


# Fused multiply-adds are the only liberty taken: infinities and NaNs must keep their meaning.
OPTIONS: Any = {"error_model": "numpy", "fastmath": {"contract"}}
OPTIONS |= _if_known(no_cfunc_wrapper=True)
# A helper counts no references, so passing it an array costs nothing. It cannot allocate one.
HELPER: Any = _if_known(no_cpython_wrapper=True) | allocating(False)
jit: Any = njit(**OPTIONS, **HELPER)
inlined: Any = njit(**OPTIONS, **HELPER, **_if_known(forceinline=True))
intrinsic: Any = extending.intrinsic  # its declared type ignores the first, hidden argument


class Vector(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Vector({dtype}, {count})")


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.count))


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any, vector: Vector) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), context.get_value_type(vector).as_pointer())


@intrinsic(prefer_literal=True)
def load(_: Any, array: Any, index: Any, count: Any) -> Any:
    """array[index : index + count], for a constant count."""
    vector = Vector(array.dtype, count.literal_value)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(
            _address(context, builder, array, values[0], values[1], vector), align=1
        )

    return vector(array, types.intp, count), emit


@intrinsic
def entry(_: Any, array: Any, index: Any) -> Any:
    """array[index], as a number."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        return builder.load(builder.gep(data, [values[1]]))

    return array.dtype(array, types.intp), emit


@intrinsic
def gathered(_: Any, array: Any, starts: Any, offset: Any) -> Any:
    """array[starts + offset], for a tuple of starts."""
    vector = Vector(array.dtype, len(starts))

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        result = ir.Constant(context.get_value_type(vector), None)
        for lane, start in enumerate(cgutils.unpack_tuple(builder, values[1])):
            number = builder.load(builder.gep(data, [builder.add(start, values[2])]))
            result = builder.insert_element(result, number, ir.IntType(32)(lane))
        return result

    return vector(array, starts, types.intp), emit


@intrinsic
def pointer(_: Any, address: Any, like: Any) -> Any:
    """The memory at an address, indexed as a flat array of the same type as `like`."""
    kind = types.CPointer(like.dtype)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(kind))

    return kind(types.intp, like), emit


@inlined
def spacing(array: Any, axis: int) -> int:
    """The step in the flat index for one along an axis."""
    return array.strides[axis] // array.itemsize


@intrinsic(prefer_literal=True)
def splat(_: Any, number: Any, count: Any) -> Any:
    """A vector of copies of a number."""
    vector = Vector(number, count.literal_value)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _spread(builder, values[0], vector.count)

    return vector(number, count), emit


def _spread(builder: Any, number: Any, count: int) -> Any:
    single = ir.Constant(ir.VectorType(number.type, 1), None)
    single = builder.insert_element(single, number, ir.IntType(32)(0))
    return shuffled(builder, single, single, [0] * count)


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(
            values[2], _address(context, builder, array, values[0], values[1], vector), align=1
        )

    return types.void(array, types.intp, vector), emit


@intrinsic(prefer_literal=True)
def prefetch(_: Any, array: Any, index: Any, count: Any) -> Any:
    """Ask for array[index : index + count] in the second-level cache. It may lie outside."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        word = ir.IntType(32)
        form = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, form, "llvm.prefetch.p0")
        data = context.make_array(array)(context, builder, values[0]).data
        first = builder.bitcast(builder.gep(data, [values[1]]), cgutils.voidptr_t)
        for offset in range(0, count.literal_value * array.dtype.bitwidth // 8, 64):
            builder.call(function, [builder.gep(first, [word(offset)]), word(0), word(2), word(1)])

    return types.void(array, types.intp, count), emit


@intrinsic
def magnitude(_: Any, vector: Any) -> Any:
    """The absolute value of each element."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        name = f"llvm.fabs.v{vector.count}f{vector.dtype.bitwidth}"
        form = ir.FunctionType(values[0].type, [values[0].type])
        return builder.call(cgutils.get_or_insert_function(builder.module, form, name), values)

    return vector(vector), emit


@intrinsic
def widen(_: Any) -> Any:
    """Let the calling function use 512-bit registers where there are any. LLVM holds back."""

    @_hint
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')

    return types.void(), emit


@intrinsic
def assume_separate(_: Any) -> Any:
    """Promise that no array that the calling function writes overlaps another of its arguments.

    LLVM otherwise checks each pair at run time, and with many arrays gives up on vectors.
    """

    @_hint
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        for argument in builder.function.args:
            if isinstance(argument.type, ir.PointerType) and argument.name.endswith(".4"):
                argument.add_attribute("noalias")  # the fifth member of an array is its data

    return types.void(), emit


@intrinsic(prefer_literal=True)
def overlap_iterations(_: Any, count: Any) -> Any:
    """Have the vectorised loops above this call work on so many vectors at once.

    A long chain of dependent operations otherwise waits on each in turn.
    """

    @_hint
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        module, blocks = builder.module, builder.function.blocks
        hint = ["llvm.loop.interleave.count", ir.IntType(32)(count.literal_value)]
        loop = module.add_metadata([module.add_metadata(hint)])
        loop.operands = (loop, loop.operands[-1])  # LLVM knows a loop's node by this self-reference
        for number, block in enumerate(blocks):
            if (
                isinstance(jump := block.terminator, ir.Branch)
                and jump.operands[0] in blocks[:number]
            ):
                jump.set_metadata("llvm.loop", loop)

    return types.void(count), emit


@intrinsic
def swap_mode(_: Any, keep: Any, add: Any) -> Any:
    """Set x86's floating-point control word to (word & keep) | add, and return the old one."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        slot = cgutils.alloca_once_value(builder, ir.IntType(32)(0))

        def call(name: str) -> None:
            if builder.module.triple.startswith("x86"):
                address = builder.bitcast(slot, cgutils.voidptr_t)
                form = ir.FunctionType(ir.VoidType(), [address.type])
                builder.call(cgutils.get_or_insert_function(builder.module, form, name), [address])

        call("llvm.x86.sse.stmxcsr")
        word = builder.load(slot)
        builder.store(builder.or_(builder.and_(word, values[0]), values[1]), slot)
        call("llvm.x86.sse.ldmxcsr")
        return word

    return types.int32(types.int32, types.int32), emit


def shuffled(builder: Any, first: Any, second: Any, places: Iterable[int]) -> Any:
    """Elements of the two vectors, numbered as if they were joined."""
    chosen = list(places)
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(chosen)), chosen)
    return builder.shuffle_vector(first, second, mask)


def _permutation(places: Callable[[int, int], Iterable[int]]) -> Any:
    """A function of a vector of 2 h elements, of which 128 bits hold g.

    Places from 2 h on are those of its negative.
    """

    def permuted(_: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            chosen = places(vector.count // 2, 128 // vector.dtype.bitwidth)
            return shuffled(builder, values[0], builder.fneg(values[0]), chosen)

        return vector(vector), emit

    return intrinsic(permuted)


def _separation(h: int, g: int) -> list[int]:
    """No element crosses a border of 128 bits, which is slow. So the numbers change their order."""
    reals = [half + at + i for at in range(0, h, g) for half in (0, h) for i in range(0, g, 2)]
    return [*reals, *(place + 1 for place in reals)]


# Between complex numbers as they are stored, and as all real parts followed by all imaginary parts.
separated = _permutation(_separation)
interleaved = _permutation(lambda h, g: map(_separation(h, g).index, range(2 * h)))
rotated = _permutation(lambda h, _: range(h, 3 * h))  # separated numbers, times -i


@intrinsic(prefer_literal=True)
def _transpose_square(
    _: Any, source: Any, start: Any, stride: Any, target: Any, to: Any, step: Any, count: Any
) -> Any:
    """target[to + j step + i] = source[start + i stride + j], for i, j below a power of 2.

    The loads carry pieces of 128 bits to their places, so that shuffles stay within those.
    """
    n, g = count.literal_value, 128 // source.dtype.bitwidth

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def piece(kind: Any, place: Any, i: int, j: int, length: int) -> Any:
            array, first, spacing = place
            index = builder.add(first, builder.mul(spacing, spacing.type(i)))
            index = builder.add(index, index.type(j))
            return _address(context, builder, kind, array, index, Vector(source.dtype, length))

        def joined(parts: list[Any]) -> Any:
            if len(parts) == 1:
                return parts[0]
            low, high = joined(parts[: len(parts) // 2]), joined(parts[len(parts) // 2 :])
            return shuffled(builder, low, high, range(2 * low.type.count))

        for j in range(0, n, g):
            loaded = [builder.load(piece(source, values[:3], i, j, g), align=1) for i in range(n)]
            rows = [joined(loaded[i::g]) for i in range(g)]
            for _ in range(g.bit_length() - 1):
                pairs, places = list(zip(rows[::2], rows[1::2], strict=True)), _separation(n, g)
                rows = [shuffled(builder, *p, places[k : k + n]) for k in (0, n) for p in pairs]
            for k, value in enumerate(rows):
                builder.store(value, piece(target, values[3:6], j + k, 0, n), align=1)

    index = types.intp
    return types.void(source, index, index, target, index, index, count), emit


@jit
def transposed(
    source: Any, start: int, stride: int, rows: int, columns: int, target: Any, to: int, step: int
) -> None:
    """target[to + j step + i] = source[start + i stride + j], for i < rows and j < columns."""
    widen()
    whole_rows, whole_columns = rows - rows % 8, columns - columns % 8
    for i in range(0, whole_rows, 8):
        for j in range(0, whole_columns, 8):
            _transpose_square(
                source, start + i * stride + j, stride, target, to + j * step + i, step, 8
            )
    for i in range(rows):
        for j in range(whole_columns if i < whole_rows else 0, columns):
            store(target, to + j * step + i, load(source, start + i * stride + j, 1))


def _define(operation: Any, instruction: str) -> None:
    """Elementwise arithmetic. The left operand may be a number."""

    @type_callable(operation)
    def result(_: Any) -> Any:
        return lambda left, right: right if isinstance(right, Vector) else None

    @lower_builtin(operation, Vector, Vector)
    @lower_builtin(operation, types.Float, Vector)
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (left, right), (kind, vector) = values, signature.args
        if not isinstance(kind, Vector):
            left = _spread(builder, context.cast(builder, left, kind, vector.dtype), vector.count)
        return getattr(builder, instruction)(left, right, flags=["contract"])


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
