#!/usr/bin/env bash
# Install, then check style, types and imports, and run the tests with coverage. Arguments go to pytest.
set -euo pipefail
source "$(dirname "$0")/install.sh" dev
ruff check .
ruff format --check .
mypy --strict blockmvn
lint-imports --no-logo
pytest -q -n 2 --cov blockmvn "$@"
