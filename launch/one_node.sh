#!/usr/bin/env bash
# One rank for each GPU of this machine, or WORKERS ranks.
#   launch/one_node.sh burgers --out runs/b
set -euo pipefail
exec torchrun --nproc-per-node "${WORKERS:-gpu}" --max-restarts "${RESTARTS:-3}" \
    --rdzv-backend c10d --rdzv-endpoint 127.0.0.1:0 --local-addr 127.0.0.1 \
    -m psqp_dist train "$@"
