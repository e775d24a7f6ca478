"""Builds an ONNX graph, one node at a time."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

from fruda_jax import __version__

# Opset 20 is the first with regular expressions. ONNX Runtime 1.17 reads these versions.
OPSET, IR_VERSION = 20, 9
Value = Any  # a tensor's name, or an array that is a constant


class Graph:
    def __init__(self, inputs: Iterable[str] = ()) -> None:
        """Starts an empty graph, whose inner values' names avoid those in `inputs`.

        Those inner names are identifiers, as ONNX requires.
        """
        self._prefix, inputs = "inner_", [*inputs]
        while any(name.startswith(self._prefix) for name in inputs):
            self._prefix += "_"
        self._nodes: list[onnx.NodeProto] = []
        self._constants: list[onnx.TensorProto] = []
        self._inputs: list[onnx.ValueInfoProto] = []
        self._outputs: list[onnx.ValueInfoProto] = []

    def input(self, name: str, dtype: Any, shape: tuple[int, ...]) -> str:
        self._inputs.append(_described(name, dtype, shape))
        return name

    def output(self, name: str, value: str, dtype: Any, shape: tuple[int, ...]) -> None:
        self._nodes.append(helper.make_node("Identity", [value], [name]))
        self._outputs.append(_described(name, dtype, shape))

    def add(self, operator: str, *inputs: Value, **attributes: Any) -> str:
        """Adds a node, and returns the name of its output.

        An input that is a list becomes an int64 constant, as shapes and axes require.
        """
        names = [value if isinstance(value, str) else self._constant(value) for value in inputs]
        output = f"{self._prefix}{operator}{len(self._nodes)}"
        self._nodes.append(helper.make_node(operator, names, [output], **attributes))
        return output

    def cast(self, value: Value, dtype: Any) -> str:
        return self.add("Cast", value, to=helper.np_dtype_to_tensor_dtype(np.dtype(dtype)))

    def serialised(self, about: dict[str, str]) -> bytes:
        graph = helper.make_graph(
            self._nodes, "model", self._inputs, self._outputs, self._constants
        )
        model = helper.make_model(
            graph,
            opset_imports=[helper.make_opsetid("", OPSET)],
            ir_version=IR_VERSION,
            producer_name="fruda_jax",
            producer_version=__version__,
        )
        helper.set_model_props(model, about)
        return bytes(model.SerializeToString())

    def _constant(self, value: Any) -> str:
        array = np.array(value, np.int64) if isinstance(value, list) else np.asarray(value)
        self._constants.append(
            numpy_helper.from_array(array, f"{self._prefix}{len(self._constants)}")
        )
        return self._constants[-1].name


def _described(name: str, dtype: Any, shape: tuple[int, ...]) -> onnx.ValueInfoProto:
    kind = helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
    return helper.make_tensor_value_info(name, kind, ["N", *shape])
