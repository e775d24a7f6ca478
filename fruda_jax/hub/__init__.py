"""A federation: the hub that invited sites dial, and what a site does through it."""

from fruda_jax.hub.commands import main

__all__ = ["main"]
