#!/usr/bin/env bash
# Install, then check style, types, imports and docs, and run the tests with coverage. Arguments go to pytest.
set -euo pipefail
source "$(dirname "$0")/install.sh" dev
ruff check .
ruff format --check .
mypy --strict blockmvn
lint-imports --no-logo
NO_MKDOCS_2_WARNING=1 mkdocs build --strict
pytest -q -n 2 --cov blockmvn "$@"
