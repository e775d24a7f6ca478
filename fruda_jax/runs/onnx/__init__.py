"""A model as an ONNX graph, which runs without JAX.

graph       builds a graph from names, constants and nodes
primitives  translates a traced JAX function into nodes
model       adds the model's inputs and outputs around those nodes
"""
