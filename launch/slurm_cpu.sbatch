#!/usr/bin/env bash
# From the checkout: sbatch --nodes=3 launch/slurm_cpu.sbatch --config=... --workdir=...
#SBATCH --job-name=fruda
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=2
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --signal=B:USR1@120
#SBATCH --open-mode=append
#SBATCH --output=fruda-%j.out
set -euo pipefail
export JAX_PLATFORMS=cpu
exec bash "${FRUDA_ROOT:-$SLURM_SUBMIT_DIR}/launch/slurm_job.sh" "$@"
