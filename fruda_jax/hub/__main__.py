from fruda_jax import cli
from fruda_jax.hub import main

if __name__ == "__main__":
    cli.run_command(main)
