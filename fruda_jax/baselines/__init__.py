"""Published methods to compare with. Each file uses `fruda_jax.extend` alone, as yours would."""
