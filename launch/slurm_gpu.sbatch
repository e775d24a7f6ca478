#!/usr/bin/env bash
# From the checkout: sbatch --nodes=3 launch/slurm_gpu.sbatch --config=... --workdir=...
# For four GPUs a node, add --ntasks-per-node=4 before the script's name.
#SBATCH --job-name=fruda
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=4
#SBATCH --gpus-per-task=1
#SBATCH --gpu-bind=none
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --signal=B:USR1@120
#SBATCH --open-mode=append
#SBATCH --output=fruda-%j.out
set -euo pipefail
export FRUDA_EXTRAS=${FRUDA_EXTRAS-cuda}
# With --gpu-bind=none, a task sees all of the job's GPUs on its node, as NCCL needs. The tasks then
# divide the GPUs among themselves.
exec bash "${FRUDA_ROOT:-$SLURM_SUBMIT_DIR}/launch/slurm_job.sh" --device=gpu "$@"
