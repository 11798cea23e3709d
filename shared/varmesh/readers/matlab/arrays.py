"""MATLAB's rules for real matrices: operators, functions and subscripts."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from varmesh.readers.matlab.tokens import ScriptError

MAX_ELEMENTS = 20_000_000

Array = NDArray[Any]  # always two-dimensional, of floats or of booleans
Subscript = Array | None  # None is ":"

CONSTANTS = {"pi": math.pi, "Inf": math.inf, "inf": math.inf, "NaN": math.nan, "nan": math.nan}
CONSTANTS |= {"eps": 2.0**-52, "true": True, "false": False}
_OPERATORS: dict[str, Callable[[Array, Array], Array]] = {
    **dict.fromkeys(("*", ".*"), np.multiply),
    **dict.fromkeys(("/", "./"), np.divide),
    **dict.fromkeys(("^", ".^"), np.power),
    **dict.fromkeys(("~=", "!="), np.not_equal),
    **dict.fromkeys(("&", "&&"), np.logical_and),
    **dict.fromkeys(("|", "||"), np.logical_or),
    **{"+": np.add, "-": np.subtract, "==": np.equal, "<": np.less, ">": np.greater},
    **{"<=": np.less_equal, ">=": np.greater_equal, "max": np.fmax, "min": np.fmin},
}
_OF_ONE: dict[str, Callable[[Array], Any]] = {
    **{name: getattr(np, name) for name in ("sqrt", "abs", "exp", "log", "log10", "sign")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "floor", "ceil")},
    **{name: getattr(np, name) for name in ("isinf", "isnan", "deg2rad", "rad2deg")},
    **{"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "numel": np.size},
    "round": lambda x: np.trunc(x + np.copysign(0.5, x)),
    "length": lambda x: max(x.shape) if x.size else 0,
    "isempty": lambda x: x.size == 0,
    "size": np.shape,
    "find": lambda x: _along(x, np.flatnonzero(x.T) + 1.0),
    "sum": lambda x: x.sum(axis=int(len(x) == 1)),
    "max": lambda x: np.fmax.reduce(x, axis=int(len(x) == 1)),
    "min": lambda x: np.fmin.reduce(x, axis=int(len(x) == 1)),
}
_MAY_BE_COMPLEX = ("sqrt", "log", "log10", "asin", "acos")
FUNCTIONS = {*_OF_ONE, "zeros", "ones"}


def matrix(value: Any) -> Array:
    array = np.atleast_2d(value)
    return array if array.dtype == bool else array.astype(float, copy=False)


def check_shape(*shape: float) -> None:
    if not math.prod(max(length, 1) for length in shape) <= MAX_ELEMENTS:
        raise ScriptError(f"a matrix would pass the limit of {MAX_ELEMENTS:,} elements")


def operate(operator: str, left: Array, right: Array) -> Array:
    scalars = {"*": 1 in (left.size, right.size), "/": right.size == 1}
    if not scalars.get(operator, operator != "^" or left.size == right.size == 1):
        raise ScriptError(f"{operator} between matrices is not supported; did you mean .{operator}")
    try:
        check_shape(*np.broadcast_shapes(left.shape, right.shape))
    except ValueError:
        raise ScriptError(f"the sizes {left.shape} and {right.shape} do not agree") from None
    result = _OPERATORS[operator](left.astype(float), right.astype(float))
    return _real(result, left, right) if "^" in operator else result


def call(name: str, arguments: list[Array]) -> Array:
    if name in ("zeros", "ones") and arguments:
        shape = [int(length) for argument in arguments for length in argument.flat]
        rows, columns = shape * 2 if len(shape) == 1 else shape
        check_shape(rows, columns)
        return np.full((rows, columns), float(name == "ones"))
    if len(arguments) == 1:
        result = matrix(_OF_ONE[name](arguments[0].astype(float, copy=False)))
        return _real(result, *arguments) if name in _MAY_BE_COMPLEX else result
    if len(arguments) == 2 and name in ("max", "min"):
        return operate(name, *arguments)
    if len(arguments) == 2 and name == "size" and arguments[1].item() in (1, 2):
        return matrix(arguments[0].shape[int(arguments[1].item()) - 1])
    raise ScriptError(f"{name} with {len(arguments)} arguments is not supported")


def span(first: float, step: float, last: float) -> Array:
    """`first:step:last`."""
    count = max((last - first) / step + 1 + 1e-10, 0) if step else 0
    check_shape(count)
    return matrix(first + step * np.arange(int(count)))


def select(array: Array, subscripts: list[Subscript]) -> Array:
    positions = _positions(array, subscripts, may_grow=False)
    if len(positions) == 2:
        return array[np.ix_(*positions)]
    picked, subscript = array.T.ravel()[positions[0]], subscripts[0]
    if subscript is None:
        return picked[:, None]
    if array.size > 1 and 1 in array.shape and 1 in subscript.shape:
        return _along(array, picked)
    if subscript.dtype == bool:
        return _along(subscript, picked)
    return picked.reshape(subscript.shape, order="F")


def assign(array: Array, subscripts: list[Subscript], value: Array) -> Array:
    """A copy with these elements replaced. As in MATLAB, a matrix grows to hold them."""
    positions = _positions(array, subscripts, may_grow=len(subscripts) == 2)
    shape = tuple(map(len, positions))
    fits = [n for n in shape if n != 1] == [n for n in value.shape if n != 1]
    if value.size != 1 and not (fits or shape == (value.size,)):
        raise ScriptError(f"cannot put {value.shape} values into {shape} places")
    kind = np.result_type(array, value)
    if len(positions) == 1:
        flat = array.T.ravel().astype(kind)
        flat[positions[0]] = value.T.ravel()
        return flat.reshape(array.shape, order="F")
    size = [
        max(n, int(at.max(initial=-1)) + 1) for n, at in zip(array.shape, positions, strict=True)
    ]
    check_shape(*size)
    grown = np.zeros(size, dtype=kind)
    grown[: array.shape[0], : array.shape[1]] = array
    grown[np.ix_(*positions)] = value if value.size == 1 else value.reshape(shape)
    return grown


def delete(array: Array, subscripts: list[Subscript]) -> Array:
    """`array(rows, :) = []`, or the same for columns."""
    if len(subscripts) != 2 or all(subscript is not None for subscript in subscripts):
        raise ScriptError("only whole rows or columns can be deleted")
    axis = 0 if subscripts[1] is None else 1
    return np.delete(array, _positions(array, subscripts, may_grow=False)[axis], axis=axis)


def _real(result: Array, *operands: Array) -> Array:
    """NumPy gives NaN where MATLAB goes on with a complex number."""
    if (np.isnan(result) & ~np.isnan(sum(operands))).any():
        raise ScriptError("the result is complex, and a case holds real numbers only")
    return result


def _along(model: Array, values: Array) -> Array:
    """A row if the model is a row, and otherwise a column."""
    return values[None, :] if len(model) == 1 else values[:, None]


def _positions(array: Array, subscripts: list[Subscript], *, may_grow: bool) -> list[Array]:
    if len(subscripts) not in (1, 2):
        raise ScriptError("a matrix takes one or two subscripts")
    lengths = array.shape if len(subscripts) == 2 else (array.size,)
    found: list[Array] = []
    for subscript, length in zip(subscripts, lengths, strict=True):
        if subscript is None:
            numbers: Array = np.arange(1, length + 1)
        else:
            numbers = np.flatnonzero(subscript.T) + 1 if subscript.dtype == bool else subscript.T
        last = MAX_ELEMENTS if may_grow else length
        wrong = numbers[~((numbers >= 1) & (numbers <= last) & (numbers == np.floor(numbers)))]
        if wrong.size:
            raise ScriptError(f"the subscript {wrong[0]:g} is not one of 1 to {length}")
        found.append(numbers.ravel().astype(np.intp) - 1)
    check_shape(*map(len, found))
    return found
