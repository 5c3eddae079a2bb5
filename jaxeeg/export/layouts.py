"""Products, convolutions, pools and gathers, which JAX has for any order of axes and ONNX for one.

Each rule moves the axes into ONNX's order, applies the operator and moves them back. The arguments
after ``out``, which is the traced result, are those of the JAX primitive.
"""

from collections.abc import Sequence
from math import prod
from typing import Any

import jax
import numpy as np

from jaxeeg.export.graph import Graph, integers
from jaxeeg.export.trace import Unsupported, Value, constant

_MAX_POOLED_AXES = 3


def _others(n_axes: int, *taken: int) -> list[int]:
    return [axis for axis in range(n_axes) if axis not in taken]


def _sizes(x: Value, axes: Sequence[int]) -> list[Any]:
    return [x.shape[axis] for axis in axes]


def _pads(padding: Sequence[tuple[int, int]]) -> list[int]:
    return [int(pair[side]) for side in (0, 1) for pair in padding]


def _restored(graph: Graph, y: Value, out: Value, axes: Sequence[int]) -> Value:
    """``out`` from ``y``, which holds its elements with the axes in this order."""
    return graph.transpose(graph.reshape(y, _sizes(out, axes)), np.argsort(axes).tolist())


def dot(graph: Graph, out: Value, x: Value, y: Value, *, dimension_numbers: Any, **_: Any) -> Value:
    (x_summed, y_summed), (x_shared, y_shared) = dimension_numbers
    rows = _others(len(x.shape), *x_summed, *x_shared)
    columns = _others(len(y.shape), *y_summed, *y_shared)

    def matrices(v: Value, shared: Sequence[int], first: Any, second: Any) -> Value:
        shape = *_sizes(v, shared), prod(_sizes(v, first)), prod(_sizes(v, second))
        v = graph.reshape(graph.transpose(v, [*shared, *first, *second]), shape)
        return graph.cast(v, out.dtype)

    x, y = matrices(x, x_shared, rows, x_summed), matrices(y, y_shared, y_summed, columns)
    shape = *x.shape[:-1], y.shape[-1]
    if out.dtype == np.float64:  # ONNX Runtime 1.22 fuses a MatMul into one that lacks float64.
        product = graph.add("Einsum", x, y, shape=shape, equation="...ij,...jk->...ik")
    else:
        product = graph.add("MatMul", x, y, shape=shape)
    return graph.reshape(product, out.shape)


def conv(graph: Graph, out: Value, x: Value, kernel: Value, **params: Any) -> Value:
    if set(params["lhs_dilation"]) != {1} or params["batch_group_count"] != 1:
        raise Unsupported("it has a transposed convolution, or one in groups of the batch")
    x_axes, kernel_axes, out_axes = params["dimension_numbers"]
    y = graph.add(
        "Conv",
        graph.transpose(x, x_axes),
        graph.transpose(kernel, kernel_axes),
        shape=_sizes(out, out_axes),
        strides=list(params["window_strides"]),
        pads=_pads(params["padding"]),
        dilations=list(params["rhs_dilation"]),
        group=params["feature_group_count"],
    )
    return _restored(graph, y, out, out_axes)


def pool(op: str, graph: Graph, out: Value, x: Value, **params: Any) -> Value:
    """A window's maximum if ``op`` is MaxPool, and its sum if that is AveragePool."""
    size, stride, padding = (params[k] for k in ("window_dimensions", "window_strides", "padding"))
    axes = [i for i in range(len(size)) if size[i] > 1 or stride[i] > 1 or any(padding[i])]
    if len(axes) > _MAX_POOLED_AXES or {*params["base_dilation"], *params["window_dilation"]} != {
        1
    }:
        raise Unsupported("it has a dilated pool, or one along more than three axes")
    if not axes:
        return x
    rest = _others(len(size), *axes)
    leading = prod(_sizes(x, rest)), 1
    y = graph.add(
        op,
        graph.reshape(graph.transpose(x, rest + axes), (*leading, *_sizes(x, axes))),
        shape=(*leading, *_sizes(out, axes)),
        kernel_shape=[size[axis] for axis in axes],
        strides=[stride[axis] for axis in axes],
        pads=_pads([padding[axis] for axis in axes]),
        **({"count_include_pad": 1} if op == "AveragePool" else {}),
    )
    if op == "AveragePool":
        y = graph.add("Mul", y, constant(prod(size), x.dtype))
    return _restored(graph, y, out, rest + axes)


def gather(graph: Graph, out: Value, x: Value, indices: Value, **params: Any) -> Value:
    """Single elements along the indexed axes, with the whole of every other axis."""
    axes, sizes = params["dimension_numbers"], params["slice_sizes"]
    shared, indexed = axes.operand_batching_dims, axes.start_index_map
    whole = _others(len(x.shape), *shared, *indexed)
    if any(sizes[axis] != 1 for axis in indexed) or any(sizes[i] != x.shape[i] for i in whole):
        raise Unsupported("it gathers slices of an array")

    in_order = list(axes.start_indices_batching_dims)
    in_order += _others(len(indices.shape) - 1, *in_order)
    indices = graph.cast(graph.transpose(indices, [*in_order, len(in_order)]), np.int64)
    inside = graph.add("Max", indices, integers([0]))
    inside = graph.add("Min", inside, integers(x.shape[axis] - 1 for axis in indexed))
    y = graph.add(
        "GatherND",
        graph.transpose(x, [*shared, *indexed, *whole]),
        inside,
        shape=(*indices.shape[:-1], *_sizes(x, whole)),
        batch_dims=len(shared),
    )
    if params["mode"] == jax.lax.GatherScatterMode.FILL_OR_DROP:
        moved = graph.add("Abs", graph.add("Sub", indices, inside))
        moved = graph.add("ReduceMax", moved, integers([-1]), shape=(*indices.shape[:-1], 1))
        is_outside = graph.cast(graph.reshape(moved, [*moved.shape[:-1], *[1] * len(whole)]), bool)
        fill = constant(params["fill_value"], x.dtype)
        y = graph.add("Where", is_outside, fill, y, shape=y.shape, dtype=y.dtype)

    picked = _others(len(out.shape), *axes.offset_dims)
    sliced = _others(len(x.shape), *shared, *axes.collapsed_slice_dims)
    place = dict(zip(sliced, axes.offset_dims, strict=True))
    order = [picked[i] for i in in_order] + [place[i] for i in (*indexed, *whole) if i in place]
    return _restored(graph, y, out, order)
