# Sourced by the other scripts. Sets $root and $python, and builds .venv on first use and
# whenever pyproject.toml changes. FRUDA_EXTRAS=cuda adds the GPU build of JAX.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
python=$root/.venv/bin/python
# Compiling every installed module takes minutes, so Python keeps the bytecode of those it imports.
unset PYTHONDONTWRITEBYTECODE

find_python() {
  # A Python that the user names in $PYTHON may be newer than the versions that are known to work.
  local candidate candidates=(python3 python3.{15,14,13,12,11}) below="(3, 16)"
  [ -z "${PYTHON:-}" ] || candidates=("$PYTHON") below="(4,)"
  for candidate in "${candidates[@]}"; do
    if "$candidate" -c "import sys; sys.exit(not (3, 11) <= sys.version_info < $below)" 2>/dev/null; then
      echo "$candidate"
      return
    fi
  done
  echo "error: Python 3.11 to 3.15 is needed. Install it, or set PYTHON to its path." >&2
  return 2
}

install_once() {
  local extras=dev${FRUDA_EXTRAS:+,$FRUDA_EXTRAS} stamp base
  stamp=$root/.venv/installed-$({ echo "$root $extras"; cat "$root/pyproject.toml"; } | cksum | cut -d' ' -f1)
  [ -e "$stamp" ] && return
  if command -v flock >/dev/null; then # the tasks of a job array may all get here at once
    exec 9>>"$root/.venv.lock" # NFS locks only what is open for writing
    flock 9 || echo "warning: $root takes no locks. Start no other job until this one runs." >&2
    [ -e "$stamp" ] && return
  fi
  echo "Installing into $root/.venv; this takes a minute or two, once." >&2
  discard_unfinished # removes what a killed install left
  trap discard_unfinished EXIT
  if ! "$python" -m pip --version >/dev/null 2>&1; then
    base=$(find_python) || return
    mkdir -p "$root/.venv"
    touch "$root/.venv/unfinished"
    "$base" -m venv "$root/.venv" || install_failed
  fi
  "$python" -m pip install --quiet --disable-pip-version-check --no-compile --prefer-binary \
    --editable "$root[$extras]" >&2 || install_failed
  rm -f "$root/.venv/unfinished"
  touch "$stamp"
}

discard_unfinished() { # a .venv that has worked, or that the user made, is kept
  [ ! -e "$root/.venv/unfinished" ] || rm -rf "$root/.venv"
}

install_failed() {
  echo "error: the install failed, as said above. Check the network, or delete any $root/.venv" \
    "and set PYTHON to another Python, from 3.11 to 3.15." >&2
  exit 2
}

(install_once) # in a subshell, whose exit releases the lock
