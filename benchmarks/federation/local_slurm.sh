#!/usr/bin/env bash
# Runs launch/slurm_cpu.sbatch under a real, throwaway SLURM of two nodes, kills a task, and checks
# that the requeued job ends with the one-process result. Then runs a sweep as a job array.
# Needs root and Debian's slurmctld, slurmd, slurm-client, munge and iproute2. It lives in
# namespaces of its own, with loopback alone.
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/../../launch/environment.sh"
if [ "${1:-}" != --inside ]; then
  exec unshare --net --uts --mount --pid --fork --kill-child --mount-proc bash "$0" --inside
fi

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
chmod 755 .
ip link set lo up
ip address add 127.0.0.2/8 dev lo # otherwise getaddrinfo finds no configured address
hostname node1
printf '127.0.0.1 localhost node1\n127.0.0.2 node2\n' >hosts
mount --bind hosts /etc/hosts
mkdir state node1 node2
export SLURM_CONF=$scratch/slurm.conf FRUDA_ROOT=$root
cat >slurm.conf <<CONF
ClusterName=local
SlurmctldHost=node1
SlurmUser=root
AuthInfo=socket=$scratch/munge.socket,cred_expire=10
StateSaveLocation=$scratch/state
SlurmdSpoolDir=$scratch/%n
SlurmctldPidFile=$scratch/slurmctld.pid
SlurmdPidFile=$scratch/%n.pid
SlurmctldLogFile=$scratch/slurmctld.log
SlurmdLogFile=$scratch/%n.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=2
ReturnToService=2
NodeName=node1 NodeAddr=127.0.0.1 Port=17001 CPUs=2
NodeName=node2 NodeAddr=127.0.0.2 Port=17002 CPUs=2
PartitionName=all Nodes=ALL Default=YES State=UP
CONF
mungekey --create --keyfile=munge.key
munged --force --key-file="$scratch/munge.key" --socket="$scratch/munge.socket" \
  --pid-file="$scratch/munge.pid" --log-file="$scratch/munge.log" --seed-file="$scratch/munge.seed"
slurmctld
slurmd -N node1
slurmd -N node2

await() {
  for _ in $(seq 600); do
    eval "$1" && return
    sleep 1
  done
  tail -n 20 ./*.log ./*.out logs/* >&2
  echo "gave up waiting for: $1" >&2
  exit 1
}

flags=(--config=rmnist:quick "--config.domains=0,20,40" --config.model.width=4
  --config.source.steps=500 --config.adapt.steps=256)
job=$(sbatch --parsable "$root/launch/slurm_cpu.sbatch" "${flags[@]}" --workdir=cluster)
await '[ -e cluster/nodes/40/0 ]'
pkill -KILL --newest --full -- --worker=alone
await '[ -z "$(squeue --noheader)" ]'
scontrol show job "$job" | grep -E -o '(JobState|Restarts)=\w+'
tail -n 8 logs/*
"$python" -m fruda_jax.main "${flags[@]}" --workdir=alone >/dev/null 2>&1
cmp alone/results.json cluster/results.json
echo "The requeued job's results equal one process's."

sbatch --array=0-1 "$root/launch/slurm_sweep.sbatch" --config=period:quick --workdir=sweep --seeds=0
await '[ -z "$(squeue --noheader)" ]'
[ "$("$python" -m fruda_jax.sweep --config=period:quick --workdir=sweep --seeds=0 --list | grep -c done)" = 2 ]
echo "The job array finished its two runs."
