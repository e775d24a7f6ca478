#!/usr/bin/env bash
# The body of slurm_cpu.sbatch and slurm_gpu.sbatch. A job that runs out of time or loses a node is
# requeued, and the same command then resumes from the checkpoints.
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

mkdir -p logs
status=0 is_ending=
trap 'is_ending=1' USR1
# srun runs in the background, so that the trap can run while we wait.
srun --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" --open-mode=append --output="logs/fruda-%j-%t.log" \
  "$python" -m fruda_jax "${FRUDA_COMMAND:-run}" --slurm "$@" &
step=$!
wait "$step" || status=$?
if [ -n "$is_ending" ]; then
  kill -USR1 "$step" 2>/dev/null || true # srun passes it on, and the tasks save their training
  for _ in $(seq "${FRUDA_SAVE_SECONDS:-90}"); do
    kill -0 "$step" 2>/dev/null || break
    sleep 1
  done
  if kill -0 "$step" 2>/dev/null; then requeue; fi
  status=0
  wait "$step" || status=$?
fi
# srun returns its tasks' highest status. Only 3, a lost peer, gets better by trying again: 1 is a
# bug, and 2 a mistake in the command. 4 means out of memory, 253 that SLURM saw memory run out, and
# 137 (SIGKILL) most often has the same cause.
case $status in
  0) ;;
  3 | 138) requeue ;; # 138 is a task that got USR1 while it was starting
  4 | 137 | 253) echo "error: not requeued, as memory seems to have run out. Raise --mem; see logs/." >&2 ;;
  *) echo "error: not requeued after status $status; see logs/." >&2 ;;
esac
exit "$status"
