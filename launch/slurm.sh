#!/usr/bin/env bash
# Submit from the clone's root. A job that is requeued or submitted again resumes.
#   sbatch --nodes 4 --gpus-per-node 8 launch/slurm.sh burgers --out runs/b
#SBATCH --ntasks-per-node=1
#SBATCH --exclusive
#SBATCH --requeue
#SBATCH --signal=TERM@120
set -euo pipefail
HEAD=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | sed -n 1p)
export HEAD NODES=$SLURM_NNODES
# torchrun would kill its workers 30 s after the signal, perhaps amid their last checkpoint.
export TORCH_ELASTIC_SHUTDOWN_TIMEOUT=${TORCH_ELASTIC_SHUTDOWN_TIMEOUT:-115}
exec srun bash -c 'NODE_RANK=$SLURM_NODEID exec launch/several_nodes.sh "$@" --resume' psqp "$@"
