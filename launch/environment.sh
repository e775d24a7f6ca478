# Sourced by the other scripts. Sets $root and $python, and builds .venv on first use and
# whenever pyproject.toml changes. FRUDA_EXTRAS=cuda adds the GPU build of JAX.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
python=$root/.venv/bin/python
# Compiling every installed module takes minutes, so Python keeps the bytecode of those it imports.
unset PYTHONDONTWRITEBYTECODE

find_python() {
  local candidate
  for candidate in ${PYTHON:-python3 python3.13 python3.12 python3.11}; do
    if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
      echo "$candidate"
      return
    fi
  done
  echo "error: Python 3.11 or newer is needed. Install it, or set PYTHON to its path." >&2
  return 2
}

install_once() {
  local extras=dev${FRUDA_EXTRAS:+,$FRUDA_EXTRAS} stamp base
  stamp=$root/.venv/installed-$({ echo "$root $extras"; cat "$root/pyproject.toml"; } | cksum | cut -d' ' -f1)
  [ -e "$stamp" ] && return
  if command -v flock >/dev/null; then # the tasks of a job array may all get here at once
    exec 9<"$root/pyproject.toml"
    flock 9 || true
    [ -e "$stamp" ] && return
  fi
  echo "Installing into $root/.venv; this takes a minute or two, once." >&2
  if ! "$python" -m pip --version >/dev/null 2>&1; then
    base=$(find_python)
    "$base" -m venv "$root/.venv"
  fi
  "$python" -m pip install --quiet --disable-pip-version-check --no-compile \
    --editable "$root[$extras]" >&2
  touch "$stamp"
}

(install_once) # in a subshell, which lets go of the lock
