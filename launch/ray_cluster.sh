#!/usr/bin/env bash
# Run on every node and leave it running. Further arguments go to `ray start`.
# All nodes, and psqp, need the same secret in RAY_AUTH_TOKEN or ~/.ray/auth_token.
#   launch/ray_cluster.sh head              on the first node
#   HEAD=node0 launch/ray_cluster.sh worker on the others
#   psqp sweep sweeps/burgers --address node0:6379 --out /shared/runs/s
set -euo pipefail
export RAY_USAGE_STATS_ENABLED=${RAY_USAGE_STATS_ENABLED:-0}
case ${1:-} in
head) role=(--head --port "${PORT:-6379}" --include-dashboard false) ;;
worker) role=(--address "${HEAD:?}:${PORT:-6379}") ;;
*) echo "usage: $0 head|worker [options of ray start]" >&2 && exit 2 ;;
esac
exec ray start --block "${role[@]}" "${@:2}"
