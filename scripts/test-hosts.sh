#!/usr/bin/env bash
# Run jobs on three hosts that share only an S3 server, and disturb them. Arguments name the trials.
# It needs root, iproute2 and SeaweedFS's `weed`, takes about 15 minutes, and leaves nothing running.
set -euo pipefail
for program in weed unshare nsenter ip; do
  command -v "$program" >/dev/null || { echo "skipped: $program is not installed"; exit 0; }
done
[ "$(id -u)" = 0 ] && unshare --net true 2>/dev/null || { echo "skipped: it needs root"; exit 0; }
source "$(dirname "$0")/install.sh" dev
folder=$(mktemp -d /var/tmp/blockmvn-hosts-XXXXXX)
trap 'rm -rf "$folder"' EXIT
# The network has no route out. The first process of a PID namespace ends all others with itself.
PYTHONPATH=$PWD/scripts timeout 2400 unshare --net --pid --fork --kill-child --mount-proc \
  python -m hosts.trials "$folder" "$@"
