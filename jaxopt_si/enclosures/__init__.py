"""Proved bounds on a JAX function over a batch of boxes.

`reading` turns the function's jaxpr into a `graph` of a few layers, and `sweeps` runs along it. The arithmetic works on
JAX's arrays and on NumPy's, which suit work that would take less time than compiling it.
"""
