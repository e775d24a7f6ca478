"""A federation: the hub that invited sites dial, and what a site does through it."""

from fruda_jax.hub.operator.commands import main

__all__ = ["main"]
