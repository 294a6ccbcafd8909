"""One kernel source for one right-hand side and for several.

A *vector* is either an ``(n,)`` array or a *panel*: a C-ordered ``(n, LANES)`` array holding
``LANES`` right-hand sides. In a kernel, ``get(x, j)`` is a number for the first and a SIMD
register for the second. Registers add, subtract and multiply by numbers as numbers do, so a
kernel written with `get`, `put`, `zero` and `abs2` serves both, and a panel costs little more
than one column.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

# Right-hand sides in a panel. Eight doubles fill a cache line; more would spill registers.
LANES = 8

_CONTRACT = ("contract",)


class Register(types.Type):
    """``LANES`` real numbers, or complex ones with real and imaginary parts interleaved."""

    def __init__(self, is_complex: bool) -> None:
        self.is_complex = is_complex
        self.width = LANES * (1 + is_complex)
        super().__init__(f"Register(complex={is_complex})")


@register_model(Register)
class _RegisterModel(models.PrimitiveModel):
    def __init__(self, manager: Any, register: Register) -> None:
        super().__init__(manager, register, ir.VectorType(ir.DoubleType(), register.width))


def _element(x: Any) -> Any:
    return x.dtype if x.ndim == 1 else Register(isinstance(x.dtype, types.Complex))


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    x_type, j_type = signature.args[:2]
    x = context.make_array(x_type)(context, builder, args[0])
    j = context.cast(builder, args[1], j_type, types.intp)
    if context.enable_boundscheck:
        cgutils.do_boundscheck(context, builder, j, builder.extract_value(x.shape, 0), 0)
    element = context.get_value_type(_element(x_type))
    return builder.gep(builder.bitcast(x.data, element.as_pointer()), [j])


def _shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(picks)), picks)
    return builder.shuffle_vector(first, second, mask)


def _splat(builder: Any, number: Any, like: Any) -> Any:
    one = builder.insert_element(ir.Constant(like.type, None), number, ir.IntType(32)(0))
    return _shuffle(builder, one, one, [0] * like.type.count)


@intrinsic
def get(_: Any, x: Any, j: Any) -> Any:
    """``x[j]`` of a contiguous vector, for ``j >= 0``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8)

    return (_element(x)(x, j), emit) if x.layout == "C" else None


@intrinsic
def put(_: Any, x: Any, j: Any, value: Any) -> Any:
    """``x[j] = value`` of a contiguous vector, for ``j >= 0``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=8)

    return (types.void(x, j, _element(x)), emit) if x.layout == "C" else None


@intrinsic
def zero(_: Any, x: Any) -> Any:
    """Zero, of the type of ``get(x, j)``."""
    return _element(x)(x), lambda context, *_: context.get_constant_null(_element(x))


def _emit_real_product(builder: Any, kind: Any, *factors: Any) -> Any:
    def parts(z: Any) -> list[Any]:
        if isinstance(kind, types.Complex):
            return [builder.extract_value(z, k) for k in (0, 1)]
        if isinstance(kind, Register) and kind.is_complex:
            return [_shuffle(builder, z, z, list(range(k, kind.width, 2))) for k in (0, 1)]
        return [z]

    pairs = zip(*map(parts, factors), strict=True)
    terms = [builder.fmul(a, b, flags=_CONTRACT) for a, b in pairs]
    return builder.fadd(*terms, flags=_CONTRACT) if len(terms) == 2 else terms[0]


def _real_type(kind: Any) -> Any:
    return Register(False) if isinstance(kind, Register) else types.float64


@intrinsic
def abs2(_: Any, z: Any) -> Any:
    """Squared modulus of a number, or of each lane of a register."""
    return _real_type(z)(z), lambda _, builder, __, args: _emit_real_product(
        builder, z, *args, *args
    )


@intrinsic
def real_product(_: Any, a: Any, b: Any) -> Any:
    """The real part of ``conj(a) * b``, likewise."""
    return _real_type(a)(a, a), lambda _, builder, __, args: _emit_real_product(builder, a, *args)


@intrinsic
def _multiply(_: Any, factor: Any, register: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, z = args
        width = register.width
        if isinstance(factor, Register):  # A real factor for each lane.
            a = _shuffle(builder, a, a, [k * LANES // width for k in range(width)])
            return builder.fmul(a, z, flags=_CONTRACT)
        if isinstance(factor, types.Float):
            return builder.fmul(_splat(builder, a, z), z, flags=_CONTRACT)
        real, imag = (_splat(builder, builder.extract_value(a, k), z) for k in (0, 1))
        picks = [k - 1 if k % 2 else width + k + 1 for k in range(width)]
        times_i = _shuffle(builder, z, builder.fneg(z), picks)
        terms = builder.fmul(real, z, flags=_CONTRACT), builder.fmul(imag, times_i, flags=_CONTRACT)
        return builder.fadd(*terms, flags=_CONTRACT)

    return register(factor, register), emit


@overload(operator.mul, strict=False)
def _number_times_register(factor: Any, register: Any) -> Any:
    if not isinstance(register, Register):
        return None
    real = factor in (types.float64, Register(False))
    if real or (factor == types.complex128 and register.is_complex):
        return lambda factor, register: _multiply(factor, register)
    return None


def _define_lanewise(instruction: str, *operators: Callable[..., Any]) -> None:
    @intrinsic
    def lanewise(_: Any, a: Any, b: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*args, flags=_CONTRACT)

        return a(a, b), emit

    def choose(a: Any, b: Any) -> Any:
        return (lambda a, b: lanewise(a, b)) if isinstance(a, Register) and a == b else None

    for each in operators:
        overload(each, strict=False)(choose)


_define_lanewise("fadd", operator.add, operator.iadd)
_define_lanewise("fsub", operator.sub, operator.isub)
