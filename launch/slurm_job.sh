#!/usr/bin/env bash
# The body of both SLURM scripts. A job that runs out of time or loses a node is requeued, and the
# same command then resumes from the checkpoints.
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/environment.sh"
most_restarts=${FRUDA_MOST_RESTARTS:-10}

requeue() {
  if [ "${SLURM_RESTART_COUNT:-0}" -lt "$most_restarts" ]; then
    scontrol requeue "$SLURM_JOB_ID"
  else
    echo "error: giving up after $most_restarts restarts; see logs/." >&2
  fi
  exit 3
}
trap requeue USR1

mkdir -p logs
status=0
# In the background, so that the trap can run while we wait.
srun --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" --open-mode=append --output="logs/fruda-%j-%t.log" \
  "$python" -m fruda_jax.main --slurm "$@" &
wait $! || status=$?
# 1 is a bug and 2 a mistake in the command: neither gets better by trying again.
[ "$status" -lt 3 ] || requeue
exit "$status"
