#!/usr/bin/env bash
# Install, then run a Dask cluster on this machine until Ctrl-C.
# Usage: scripts/cluster.sh [WORKERS] [MEMORY_OF_EACH] [PORT]
set -euo pipefail
source "$(dirname "$0")/install.sh" cluster
address=tcp://127.0.0.1:${3:-8786}
loopback=(--host 127.0.0.1 --dashboard-address 127.0.0.1:0)
dask scheduler "${loopback[@]}" --port "${3:-8786}" &
scheduler=$!
dask worker "$address" "${loopback[@]}" --nworkers "${1:-2}" --nthreads 1 --memory-limit "${2:-1GiB}" &
workers=$!
trap 'kill $workers 2>/dev/null; wait $workers; kill $scheduler 2>/dev/null; wait' EXIT
echo "Run blockmvn with --scheduler $address" >&2
wait $scheduler
