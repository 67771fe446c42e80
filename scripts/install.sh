#!/usr/bin/env bash
# Sourced by the other scripts: install the package, with the extras in $1, into .venv.
# PYTHON picks the interpreter, and BLOCKMVN_VENV another folder.
cd "$(dirname "${BASH_SOURCE[0]}")/.."
venv=${BLOCKMVN_VENV:-.venv}
if [ ! -x "$venv/bin/pip" ]; then
  python=${PYTHON:-python3}
  "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11) and "blockmvn needs Python 3.11 or later. Set PYTHON to one.")'
  "$python" -m venv "$venv"
fi
if ! cmp -s pyproject.toml "$venv/installed-$1"; then
  echo "Installing into $venv" >&2
  "$venv/bin/pip" install --quiet --editable ".[$1]"
  cp pyproject.toml "$venv/installed-$1"
fi
PATH="$(cd "$venv" && pwd)/bin:$PATH"
