"""Turns a JAX function of one batch into ONNX nodes, primitive by primitive.

jax2onnx cannot be installed beside Orbax. This covers what models need in order to predict.
"""

import string
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Var

from fruda_jax.runs.onnx.graph import Graph, Value

END = 2**62  # the end index of a slice that runs to the end of a batch of any size
ALIKE = {
    **{name: name.title() for name in ("add", "sub", "mul", "div", "neg", "abs", "sign", "pow")},
    **{name: name.title() for name in ("exp", "log", "sqrt", "tanh", "sinh", "asinh", "erf")},
    **{name: name.title() for name in ("max", "min", "and", "or", "not", "sin", "cos")},
    **{"eq": "Equal", "lt": "Less", "le": "LessOrEqual", "gt": "Greater", "ge": "GreaterOrEqual"},
    **{"logistic": "Sigmoid", "stop_gradient": "Identity", "copy": "Identity"},
}
REDUCTIONS = {"reduce_sum": "ReduceSum", "reduce_max": "ReduceMax", "reduce_min": "ReduceMin"}
CALLS = ("jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint")


class Untranslatable(Exception):
    """A JAX operation has no translation to ONNX here. The message names the operation."""


def translated(
    graph: Graph, function: Callable[[Any], Any], value: str, dtype: Any, shape: tuple[int, ...]
) -> str:
    """Adds the nodes that compute `function(value)`, and returns the result's name.

    `value` names a batch of any size, whose samples have this `dtype` and `shape`.
    """
    batch = jax.ShapeDtypeStruct((*jax.export.symbolic_shape("batch"), *shape), dtype)
    return str(_inline(graph, jax.make_jaxpr(function)(batch), [value])[0])


def _inline(graph: Graph, closed: Any, inputs: Sequence[Value]) -> list[Value]:
    program = getattr(closed, "jaxpr", closed)
    constants = map(np.asarray, getattr(closed, "consts", ()))
    known = dict(zip([*program.constvars, *program.invars], [*constants, *inputs], strict=True))

    def read(atom: Any) -> Value:
        return known[atom] if isinstance(atom, Var) else np.asarray(atom.val, atom.aval.dtype)

    for step in program.eqns:
        values, name = [*map(read, step.invars)], step.primitive.name
        is_fixed = all(_is_fixed(size) for out in step.outvars for size in out.aval.shape)
        if step.outvars and all(map(_is_empty, step.outvars)):  # as with padding of width 0
            found: list[Value] = [np.zeros(0)] * len(step.outvars)
        elif name in CALLS:
            found = _inline(graph, step.params.get("jaxpr") or step.params["call_jaxpr"], values)
        elif values and is_fixed and not any(isinstance(value, str) for value in values):
            result = step.primitive.bind(*values, **step.params)
            found = [*map(np.asarray, result if step.primitive.multiple_results else [result])]
        elif name == "iota" and is_fixed:
            found = [np.asarray(step.primitive.bind(**step.params))]
        else:
            found = [_node(graph, step, *values)]
        known |= zip(step.outvars, found, strict=True)
    return [*map(read, program.outvars)]


def _is_fixed(size: Any) -> bool:
    return not jax.export.is_symbolic_dim(size)


def _is_empty(atom: Any) -> bool:
    return 0 in _sizes(atom.aval.shape, 1)


def _sizes(shape: Sequence[Any], otherwise: int) -> list[int]:
    return [int(size) if _is_fixed(size) else otherwise for size in shape]


def _node(graph: Graph, step: Any, *values: Value) -> str:
    add, given, out = graph.add, step.params, step.outvars[0].aval
    name, first, rest = step.primitive.name, values[0] if values else "", values[1:]
    if name in ALIKE:
        return add(ALIKE[name], *values)
    if name in REDUCTIONS:
        return add(REDUCTIONS[name], first, [*given["axes"]], keepdims=0, noop_with_empty_axes=1)
    match name:
        case "ne":
            return add("Not", add("Equal", *values))
        case "rsqrt":
            return add("Reciprocal", add("Sqrt", first))
        case "square":
            return add("Mul", first, first)
        case "integer_pow":
            return add("Pow", first, np.asarray(given["y"], out.dtype))
        case "log1p":
            return add("Log", add("Add", first, np.ones((), out.dtype)))
        case "expm1":
            return add("Sub", add("Exp", first), np.ones((), out.dtype))
        case "select_n" if len(rest) == 2:
            return add("Where", first, rest[1], rest[0])
        case "convert_element_type":
            return graph.cast(first, out.dtype)
        case "reshape" | "squeeze" if given.get("dimensions") is None or name == "squeeze":
            return add("Reshape", first, _sizes(out.shape, -1))
        case "transpose":
            return add("Transpose", first, perm=given["permutation"])
        case "concatenate":
            pieces = (v for v, atom in zip(values, step.invars, strict=True) if not _is_empty(atom))
            return add("Concat", *pieces, axis=given["dimension"])
        case "stack":
            axis = given["axis"]
            return add("Concat", *(add("Unsqueeze", value, [axis]) for value in values), axis=axis)
        case "broadcast_in_dim":  # along the batch, the next operation broadcasts by itself
            new = [at for at in range(out.ndim) if at not in given["broadcast_dimensions"]]
            return add(
                "Expand", add("Unsqueeze", first, new) if new else first, _sizes(out.shape, 1)
            )
        case "slice":
            bounds = zip(given["start_indices"], step.invars[0].aval.shape, strict=True)
            starts = [start if _is_fixed(start) else int(start - size) for start, size in bounds]
            ends, strides = _sizes(given["limit_indices"], END), given["strides"] or [1] * out.ndim
            return add("Slice", first, starts, ends, [*range(out.ndim)], [*strides])
        case "gather" if np.ndim(rest[0]) == 1:  # a slice, as JAX traces it for a batch of any size
            axes, sizes = (
                [*given["dimension_numbers"].start_index_map],
                _sizes(given["slice_sizes"], END),
            )
            starts = [
                dict(zip(axes, rest[0].tolist(), strict=True)).get(at, 0)
                for at in range(len(sizes))
            ]
            ends = [start + size for start, size in zip(starts, sizes, strict=True)]
            return add("Reshape", add("Slice", first, starts, ends), _sizes(out.shape, -1))
        case "rev":
            axes = [*given["dimensions"]]
            return add("Slice", first, [-1] * len(axes), [-END] * len(axes), axes, [-1] * len(axes))
        case "pad" if not any(inner for _, _, inner in given["padding_config"]):
            low, high, _ = zip(*given["padding_config"], strict=True)
            return add("Pad", first, [*low, *high], rest[0])
        case "dot_general":
            return _product(graph, step, *values)
        case "conv_general_dilated" if set(given["lhs_dilation"]) == {1}:
            return _convolution(graph, given, *values)
        case "reduce_window_max" | "reduce_window_sum" if out.ndim == 4:
            return _pooling(graph, given, first, name == "reduce_window_max")
    raise Untranslatable(name)


def _product(graph: Graph, step: Any, left: Value, right: Value) -> str:
    (summed, its_summed), (shared, its_shared) = step.params["dimension_numbers"]
    ranks = [atom.aval.ndim for atom in step.invars]
    if (summed, its_summed, shared, ranks[1]) == ((ranks[0] - 1,), (0,), (), 2):
        return graph.add("MatMul", left, right)
    ours, theirs = [*string.ascii_lowercase[: ranks[0]]], [*string.ascii_lowercase[-ranks[1] :]]
    for at, other in zip((*summed, *shared), (*its_summed, *its_shared), strict=True):
        theirs[other] = ours[at]
    free = [letter for letter in ours + theirs if (letter in ours) != (letter in theirs)]
    terms = ("".join(term) for term in (ours, theirs, [ours[at] for at in shared] + free))
    return graph.add("Einsum", left, right, equation="{},{}->{}".format(*terms))


def _convolution(graph: Graph, given: dict[str, Any], images: Value, kernel: Value) -> str:
    layouts, (low, high) = given["dimension_numbers"], zip(*given["padding"], strict=True)
    found = graph.add(
        "Conv",
        graph.add("Transpose", images, perm=layouts.lhs_spec),
        graph.add("Transpose", kernel, perm=layouts.rhs_spec),
        strides=given["window_strides"],
        pads=[*low, *high],
        dilations=given["rhs_dilation"],
        group=given["feature_group_count"],
    )
    return graph.add("Transpose", found, perm=np.argsort(layouts.out_spec).tolist())


def _pooling(graph: Graph, given: dict[str, Any], images: Value, is_max: bool) -> str:
    """Adds max or sum pooling of images laid out as (batch, height, width, channels)."""
    window, (low, high) = given["window_dimensions"], zip(*given["padding"][1:3], strict=True)
    if window[::3] != (1, 1) or {*given["base_dilation"], *given["window_dilation"]} != {1}:
        raise Untranslatable("pooling across channels, or with dilation")
    form = {
        "kernel_shape": window[1:3],
        "strides": given["window_strides"][1:3],
        "pads": low + high,
    }
    images = graph.add("Transpose", images, perm=[0, 3, 1, 2])
    if is_max:
        found = graph.add("MaxPool", images, **form)
    else:
        mean = graph.add("AveragePool", images, count_include_pad=1, **form)
        found = graph.add("Mul", mean, np.float32(np.prod(window)))
    return graph.add("Transpose", found, perm=[0, 2, 3, 1])
