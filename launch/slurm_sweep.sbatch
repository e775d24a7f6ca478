#!/usr/bin/env bash
# Each array task does one run of a sweep. `python -m fruda_jax.sweep ... --list` numbers the runs.
# From the checkout: sbatch --array=0-N launch/slurm_sweep.sbatch --config=... --workdir=...
#SBATCH --job-name=fruda-sweep
#SBATCH --cpus-per-task=2
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --signal=B:USR1@120
#SBATCH --open-mode=append
#SBATCH --output=fruda-%A-%a.out
set -euo pipefail
source "${FRUDA_ROOT:-$SLURM_SUBMIT_DIR}/launch/environment.sh"
exec "$python" -m fruda_jax.sweep --index="$SLURM_ARRAY_TASK_ID" "$@"
