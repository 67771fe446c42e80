#!/usr/bin/env bash
# Install, then draw 1,000 samples of 5,000 variables into output/, and plot two of them.
set -euo pipefail
source "$(dirname "$0")/install.sh" plot
blockmvn run configs/demo.toml "$@"
