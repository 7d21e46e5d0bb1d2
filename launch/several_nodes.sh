#!/usr/bin/env bash
# Run on every node, with NODE_RANK from 0. HEAD is node 0's address; --out must be shared.
#   NODES=2 NODE_RANK=0 HEAD=node0 launch/several_nodes.sh burgers --out /shared/runs/b
set -euo pipefail
exec torchrun --nnodes "${NODES:?}" --node-rank "${NODE_RANK:?}" \
    --master-addr "${HEAD:?}" --master-port "${PORT:-29500}" \
    --nproc-per-node "${WORKERS:-gpu}" -m psqp_dist train "$@"
