from fruda_jax.hub import main
from fruda_jax.runtime import cli

if __name__ == "__main__":
    cli.run_command(main)
