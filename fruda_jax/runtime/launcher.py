"""Decides from the flags what this process is: the whole job, a supervisor, or one worker."""

import argparse
import os
import re
import sys
import threading
import traceback
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NoReturn

from fruda_jax.network import supervisor
from fruda_jax.network.placement import Placement
from fruda_jax.runtime import signals
from fruda_jax.runtime.errors import OutOfMemory, PeerError, UserError

if TYPE_CHECKING:
    from fruda_jax.network.job import Job

Work = Callable[["Job"], None]


def add_flags(parser: argparse.ArgumentParser, processes: int) -> None:
    add = parser.add_argument
    add(
        "--processes",
        type=int,
        default=processes,
        help="the number of processes in the job; all run on this machine unless "
        "--coordinator is given",
    )
    add(
        "--device",
        default="",
        metavar="gpu|cpu|N",
        help="where to compute: gpu (an error if there is none), cpu, or GPU number N; "
        "default: GPUs if there are any",
    )
    add(
        "--collectives",
        choices=("host", "nccl"),
        default="host",
        help="how two processes average their gradients: on the hosts' CPUs (the default), "
        "or over NCCL, which needs a GPU for each process",
    )
    add = parser.add_argument_group("nodes on separate machines").add_argument
    add(
        "--coordinator",
        default="",
        metavar="HOST:PORT",
        help="the address at which process 0 listens",
    )
    add("--process_id", type=int, help="this node's number, from 0")
    add(
        "--slurm",
        action="store_true",
        help="take --coordinator, --process_id and --processes from srun",
    )
    add(
        "--peer_timeout",
        type=int,
        default=30,
        help="seconds without a sign of life after which another process counts as lost",
    )
    add("--start_timeout", type=int, default=300, help="seconds to wait for all nodes to join")
    add("--worker", choices=("alone", "local"), help=argparse.SUPPRESS)


def placement_of(flags: argparse.Namespace, hosts: str = "") -> Placement:
    index, count = flags.process_id, flags.processes
    if flags.slurm:
        if not {"SLURM_PROCID", "SLURM_NTASKS", "SLURM_STEP_NODELIST"} <= set(os.environ):
            raise UserError("--slurm needs a job step. Start it with srun; see docs/cluster.md.")
        index, count = int(os.environ["SLURM_PROCID"]), int(os.environ["SLURM_NTASKS"])
    elif bool(flags.coordinator) != (index is not None) or (flags.coordinator and count < 2):
        raise UserError(
            "a node needs all of --coordinator, --process_id and --processes (2 or more)."
        )
    port = re.fullmatch(r".+:([0-9]{1,5})", flags.coordinator)
    if flags.coordinator and not (port and 0 < int(port[1]) < 2**16):
        raise UserError(f"--coordinator is '{flags.coordinator}'. Write it as HOST:PORT.")
    if hosts and index is None:
        raise UserError(
            "--hosts names the domains that one node holds. Give it with --coordinator or --slurm."
        )
    if count < 1:
        raise UserError(f"--processes is {count}. Use at least one process.")
    if not 0 <= (index or 0) < count:
        raise UserError(f"--process_id is {index}. It must be from 0 to {count - 1}.")
    if min(flags.peer_timeout, flags.start_timeout) < 1:
        raise UserError("--peer_timeout and --start_timeout must be at least 1 second.")
    if not re.fullmatch("|cpu|gpu|[0-9]+", flags.device):
        raise UserError(f"--device is '{flags.device}'. Give gpu, cpu or a GPU's number.")
    if (flags.collectives, flags.device) == ("nccl", "cpu"):
        raise UserError(
            "--collectives=nccl needs GPUs. Leave out either that flag or --device=cpu."
        )
    return Placement(
        index or 0,
        count,
        flags.coordinator,
        hosts=tuple(name.strip() for name in hosts.split(",") if name.strip()),
        slurm=flags.slurm,
        device=flags.device or ("gpu" if flags.collectives == "nccl" else ""),
        nccl=flags.collectives == "nccl",
        shared_terminal=flags.worker == "local",
        peer_timeout=flags.peer_timeout,
        start_timeout=flags.start_timeout,
    )


def launch(
    work: Work, placement: Placement, words: list[str], is_worker: bool, domains: Sequence[str]
) -> int:
    """Runs `work` in this process or in supervised workers, and returns the exit status.

    `words` are this command's module and arguments, with which workers are started.
    """
    signals.save_on_signal()
    if is_worker:
        supervisor.exit_with_supervisor()
        _work_among_others(work, placement)
    if placement.count == 1:
        from fruda_jax.network.job import Job

        _minding_memory(work, Job(placement))
        return 0

    command = [sys.executable, "-m", *words]
    usual = {i: Placement(i, placement.count).hosted(domains) for i in range(placement.count)}
    if placement.coordinator or placement.slurm:
        commands = {placement.index: [*command, "--worker=alone"]}
        return supervisor.supervise(commands, {} if placement.hosts else usual)
    command += ["--worker=local", f"--coordinator={supervisor.free_loopback_address()}"]
    return supervisor.supervise({i: [*command, f"--process_id={i}"] for i in usual}, usual)


def _work_among_others(work: Work, placement: Placement) -> NoReturn:
    from tqdm import tqdm

    from fruda_jax.network.distributed import DistributedJob

    tqdm.set_lock(threading.RLock())  # tqdm's default is a semaphore, which `os._exit` would leak
    job = DistributedJob(placement)
    try:
        with job.explaining_collectives(job.teammates):  # a step's failure can surface anywhere
            _minding_memory(work, job)
        job.leave()
    except (UserError, PeerError) as error:
        job.watchdog.abort(str(error), error.exit_status)
    except Exception as error:
        traceback.print_exc()
        job.watchdog.abort(f"{type(error).__name__}: {error}", 1)
    sys.stdout.flush()
    os._exit(0)  # a watchdog's thread that wakes during an ordinary exit aborts the process


def _minding_memory(work: Work, job: "Job") -> None:
    try:
        work(job)
    except (MemoryError, RuntimeError, ValueError) as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        if isinstance(error, MemoryError) or re.search("(?i)out of memory|failed to alloc", cause):
            raise OutOfMemory(f"memory ran out{cause and f' ({cause})'}") from error
        raise
