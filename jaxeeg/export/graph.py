"""An ONNX graph under construction, whose values know their shapes."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

import jaxeeg
from jaxeeg.export.trace import BATCH, Unsupported, Value, constant, is_fixed

INPUT = "signal"
OPSET = 18
MAX_BYTES = 2**31 - 2**24
"""Protocol buffers end at 2 GiB, and the nodes need some of that."""


def integers(numbers: Any) -> Value:
    """A constant of the type that ONNX has for axes and sizes."""
    return constant(list(numbers), np.int64)


def element_type(dtype: np.dtype) -> int:
    return helper.np_dtype_to_tensor_dtype(np.dtype(dtype))


class Graph:
    """The nodes and constants that follow from one input.

    Attributes:
        input: The float32 batch, in which each row has ``row_shape``.
    """

    def __init__(self, row_shape: Sequence[int]) -> None:
        self.input = Value((BATCH, *row_shape), np.dtype(np.float32), name=INPUT)
        self._nodes: list[onnx.NodeProto] = []
        self._constants: dict[tuple[Any, ...], onnx.TensorProto] = {}

    def add(
        self, op: str, *inputs: Value, shape: Any = None, dtype: Any = None, **attributes: Any
    ) -> Value:
        """Add a node. Its result has the first input's ``shape`` and ``dtype`` by default."""
        name, names = f"{op}_{len(self._nodes)}", list(map(self._name, inputs))
        self._nodes.append(helper.make_node(op, names, [name], **attributes))
        return Value(
            inputs[0].shape if shape is None else tuple(shape),
            inputs[0].dtype if dtype is None else np.dtype(dtype),
            name=name,
        )

    def cast(self, x: Value, dtype: Any) -> Value:
        if x.dtype == dtype:
            return x
        return self.add("Cast", x, dtype=dtype, to=element_type(dtype))

    def reshape(self, x: Value, shape: Sequence[Any]) -> Value:
        if x.shape == tuple(shape):
            return x
        if x.array is not None:
            return constant(x.array.reshape(shape))
        sizes = integers(size if is_fixed(size) else -1 for size in shape)
        return self.add("Reshape", x, sizes, shape=shape)

    def transpose(self, x: Value, axes: Sequence[int]) -> Value:
        if (axes := list(map(int, axes))) == sorted(axes):
            return x
        if x.array is not None:
            return constant(x.array.transpose(axes))
        return self.add("Transpose", x, shape=[x.shape[axis] for axis in axes], perm=axes)

    def expand(self, x: Value, shape: Sequence[Any]) -> Value:
        """Broadcast ``x`` to a shape of as many axes."""
        if x.shape == tuple(shape):
            return x
        repeats = [1 if old == new else new for old, new in zip(x.shape, shape, strict=True)]
        sizes = integers(size if is_fixed(size) else 0 for size in repeats)
        if not is_fixed(*repeats):
            per_row = integers(0 if is_fixed(size) else size // BATCH for size in repeats)
            sizes = self.add("Add", sizes, self.add("Mul", per_row, self._batch_size))
        return self.add("Expand", x, sizes, shape=shape)

    def model(self, result: Value, name: str, metadata: Mapping[str, str]) -> onnx.ModelProto:
        """The finished model, whose one output is ``result`` under this ``name``."""
        last = helper.make_node("Identity", [self._name(result)], [name])
        if sum(len(content) for *_, content in self._constants) > MAX_BYTES:
            raise Unsupported("its weights exceed the 2 GB that an ONNX file holds")
        inputs, outputs = (
            [helper.make_tensor_value_info(key, element_type(v.dtype), ["batch", *v.shape[1:]])]
            for key, v in ((INPUT, self.input), (name, result))
        )
        constants = list(self._constants.values())
        model = helper.make_model_gen_version(
            helper.make_graph([*self._nodes, last], "decoder", inputs, outputs, constants),
            opset_imports=[helper.make_opsetid("", OPSET)],
            producer_name="jaxeeg",
            producer_version=jaxeeg.__version__,
        )
        helper.set_model_props(model, dict(metadata))
        return model

    @cached_property
    def _batch_size(self) -> Value:
        return self.add("Shape", self.input, shape=(1,), dtype=np.int64, end=1)

    def _name(self, x: Value) -> str:
        """The name of a value. Equal constants are stored once."""
        if x.array is None:
            return x.name
        if (key := (x.dtype, x.shape, x.array.tobytes())) not in self._constants:
            name = f"constant_{len(self._constants)}"
            self._constants[key] = numpy_helper.from_array(x.array, name)
        return self._constants[key].name
