#!/usr/bin/env bash
# Sets up .venv if need be, then runs the quick tests, or all with --all. Arguments go to pytest.
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/environment.sh"
cd "$root"
exec "$python" -m pytest --numprocesses=2 --dist=loadfile "$@"
