"""JAX's primitives as ONNX operators. One that has no rule here is refused by its name.

jax2onnx would do this job, but its current release needs an Orbax older than the one that reads our
checkpoints. The networks' plain XLA forms need only a few dozen primitives.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import Any

import jax
import numpy as np

from jaxeeg.export import layouts
from jaxeeg.export.graph import Graph, integers
from jaxeeg.export.trace import Unsupported, Value, constant, is_fixed, trace

_END = np.iinfo(np.int64).max
_SAME = {
    **{name: name.title() for name in ("add", "sub", "mul", "div", "pow", "max", "min", "neg")},
    **{name: name.title() for name in ("abs", "sign", "sqrt", "exp", "log", "erf", "tanh")},
    **{name: name.title() for name in ("sin", "cos", "and", "or", "not")},
    "logistic": "Sigmoid",
    "eq": "Equal",
    "lt": "Less",
    "le": "LessOrEqual",
    "gt": "Greater",
    "ge": "GreaterOrEqual",
}


def apply(graph: Graph, fn: Callable[[jax.Array], jax.Array], x: Value) -> Value:
    """Add the nodes that apply ``fn`` to each row of ``x``, and return their result.

    Raises:
        Unsupported: If ``fn`` needs a primitive, or a form of one, that has no rule.
    """
    steps, result = trace(fn, x)
    if unknown := sorted({step.primitive.name for step in steps} - _RULES.keys()):
        raise Unsupported(f"it uses JAX's {', '.join(unknown)}, for which jaxeeg has no ONNX form")
    for primitive, params, inputs, outputs in steps:
        found = _RULES[primitive.name](graph, outputs[0], *inputs, **params)
        made = list(found) if primitive.multiple_results else [found]
        for output, value in zip(outputs, made, strict=True):
            output.name, output.array = value.name, value.array
    return result


def _same(op: str, graph: Graph, _out: Value, *inputs: Value, **_: Any) -> Value:
    return graph.add(op, *inputs)


def _one(x: Value) -> Value:
    return constant(1, x.dtype)


def _integer_pow(graph: Graph, _out: Value, x: Value, *, y: int = 2) -> Value:
    power = reduce(partial(graph.add, "Mul"), [x] * abs(y) or [graph.add("Pow", x, constant(0))])
    return graph.add("Reciprocal", power) if y < 0 else power


def _select(graph: Graph, out: Value, which: Value, *cases: Value) -> Value:
    if which.dtype != bool:
        raise Unsupported("it selects among arrays by a number")
    dtype = np.uint8 if out.dtype == bool else out.dtype  # ONNX Runtime's Where takes no booleans.
    if_false, if_true = (graph.cast(case, dtype) for case in cases)
    return graph.cast(graph.add("Where", which, if_true, if_false, dtype=dtype), out.dtype)


def _reduce(op: str, graph: Graph, _out: Value, x: Value, *, axes: Any, **_: Any) -> Value:
    return graph.add(op, x, integers(axes), keepdims=0) if axes else x


def _reshape(graph: Graph, out: Value, x: Value, *, dimensions: Any, **_: Any) -> Value:
    return graph.reshape(graph.transpose(x, dimensions or ()), out.shape)


def _broadcast(graph: Graph, out: Value, x: Value, *, broadcast_dimensions: Any, **_: Any) -> Value:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    x = graph.reshape(x, [sizes.get(axis, 1) for axis in range(len(out.shape))])
    return graph.expand(x, out.shape)


def _slice(
    graph: Graph, _out: Value, x: Value, *, start_indices: Any, limit_indices: Any, strides: Any
) -> Value:
    stops = [_END if stop == n else stop for stop, n in zip(limit_indices, x.shape, strict=True)]
    if not is_fixed(*start_indices, *stops):
        raise Unsupported("it takes a part of the batch")
    bounds = start_indices, stops, range(len(stops)), strides or [1] * len(stops)
    return graph.add("Slice", x, *map(integers, bounds))


def _reverse(graph: Graph, _out: Value, x: Value, *, dimensions: Any) -> Value:
    n = len(dimensions)
    return graph.add("Slice", x, *map(integers, ([-1] * n, [-_END] * n, dimensions, [-1] * n)))


def _split(graph: Graph, _out: Value, x: Value, *, sizes: Any, axis: int) -> Iterator[Value]:
    for stop, size in zip(np.cumsum(sizes), sizes, strict=True):
        yield graph.add("Slice", x, *map(integers, ([stop - size], [stop], [axis])))


def _unstack(graph: Graph, _out: Value, x: Value, *, axis: int) -> Iterator[Value]:
    for index in range(x.shape[axis]):
        yield graph.add("Gather", x, constant(index, np.int64), axis=axis)


def _stack(graph: Graph, _out: Value, *parts: Value, axis: int) -> Value:
    slabs = (graph.add("Unsqueeze", part, integers([axis])) for part in parts)
    return graph.add("Concat", *slabs, axis=axis)


def _pad(
    graph: Graph, _out: Value, x: Value, fill: Value, *, padding_config: Sequence[Any]
) -> Value:
    before, after, between = zip(*padding_config, strict=True)
    if any(between):
        raise Unsupported("it pads between an array's elements")
    return graph.add("Pad", x, integers(before + after), fill)


_RULES: dict[str, Callable[..., Any]] = {
    **{name: partial(_same, op) for name, op in _SAME.items()},
    "ne": lambda g, _, x, y: g.add("Not", g.add("Equal", x, y)),
    "rsqrt": lambda g, _, x, **p: g.add("Reciprocal", g.add("Sqrt", x)),
    "expm1": lambda g, _, x, **p: g.add("Sub", g.add("Exp", x), _one(x)),
    "log1p": lambda g, _, x, **p: g.add("Log", g.add("Add", x, _one(x))),
    "erfc": lambda g, _, x, **p: g.add("Sub", _one(x), g.add("Erf", x)),
    "square": _integer_pow,
    "integer_pow": _integer_pow,
    "select_n": _select,
    "convert_element_type": lambda g, out, x, **p: g.cast(x, out.dtype),
    "reduce_sum": partial(_reduce, "ReduceSum"),
    "reduce_max": partial(_reduce, "ReduceMax"),
    "reduce_min": partial(_reduce, "ReduceMin"),
    "reshape": _reshape,
    "squeeze": lambda g, out, x, **p: g.reshape(x, out.shape),
    "transpose": lambda g, _, x, permutation: g.transpose(x, permutation),
    "broadcast_in_dim": _broadcast,
    "tile": lambda g, _, x, reps: g.add("Tile", x, integers(reps)),
    "slice": _slice,
    "rev": _reverse,
    "split": _split,
    "unstack": _unstack,
    "stack": _stack,
    "concatenate": lambda g, _, *parts, dimension: g.add("Concat", *parts, axis=dimension),
    "pad": _pad,
    "dot_general": layouts.dot,
    "conv_general_dilated": layouts.conv,
    "reduce_window_max": partial(layouts.pool, "MaxPool"),
    "reduce_window_sum": partial(layouts.pool, "AveragePool"),
    "gather": layouts.gather,
}
"""Each rule takes the graph, the step's first output, its inputs and its parameters.

Only the name of what a rule returns counts, since the trace knows its shape and type.
"""
