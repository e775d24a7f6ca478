#!/usr/bin/env bash
# Sets up .venv if need be, then runs python -m fruda_jax.main with these arguments.
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/environment.sh"
exec "$python" -m fruda_jax.main "$@"
