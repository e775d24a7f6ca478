#!/usr/bin/env bash
# From the checkout: sbatch --nodes=3 launch/slurm_gpu.sbatch --config=... --workdir=...
#SBATCH --job-name=fruda
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=4
#SBATCH --gpus-per-task=1
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --signal=B:USR1@120
#SBATCH --open-mode=append
#SBATCH --output=fruda-%j.out
set -euo pipefail
export FRUDA_EXTRAS=cuda
# With --gpus-per-task=1 a task sees one GPU, numbered 0, whatever its SLURM_LOCALID.
exec bash "${FRUDA_ROOT:-$SLURM_SUBMIT_DIR}/launch/slurm_job.sh" --device=0 "$@"
