"""The Python interface. Import its names from `fruda_jax` itself."""
