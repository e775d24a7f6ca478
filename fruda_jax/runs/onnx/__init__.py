"""A model as an ONNX graph, which runs without JAX.

graph        names, constants and nodes
translating  a traced JAX function, as nodes
serving      the model's inputs and outputs around that
"""
