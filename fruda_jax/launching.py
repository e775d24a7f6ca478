"""Decides from the flags what this process is: the whole run, a supervisor, or one worker."""

import argparse
import os
import re
import sys
import traceback
from pathlib import Path
from typing import TYPE_CHECKING

from fruda_jax.config.request import Request
from fruda_jax.config.schema import Settings
from fruda_jax.errors import PeerError, UserError
from fruda_jax.network import supervisor
from fruda_jax.network.placement import Placement
from fruda_jax.runs.resuming import default_workdir, settle

if TYPE_CHECKING:
    from fruda_jax.network.runtime import Runtime


def launch(request: Request, flags: argparse.Namespace, argv: list[str]) -> int:
    settings = request.settings()
    placement = _placement(settings, flags)
    workdir = flags.workdir or default_workdir(flags.config, request)
    if flags.worker:
        supervisor.exit_with_supervisor()
        return _work_among_others(request, placement, workdir)
    if placement.count == 1:
        if flags.device is not None:
            os.environ["JAX_CUDA_VISIBLE_DEVICES"] = str(flags.device)
        from fruda_jax.network.runtime import Runtime

        return _work(request, Runtime(), workdir)

    command = [sys.executable, "-m", "fruda_jax.main", *argv]
    usual = {i: settings.names[i :: placement.count] for i in range(placement.count)}
    if placement.coordinator or placement.slurm:
        commands = {placement.index: [*command, "--worker=alone"]}
        return supervisor.supervise(commands, {} if placement.hosts else usual)
    command += ["--worker=local", f"--coordinator={supervisor.free_loopback_address()}"]
    return supervisor.supervise({i: [*command, f"--process_id={i}"] for i in usual}, usual)


def _placement(settings: Settings, flags: argparse.Namespace) -> Placement:
    index, count = flags.process_id, flags.processes
    if flags.slurm:
        if not {"SLURM_PROCID", "SLURM_STEP_NODELIST"} <= set(os.environ):
            raise UserError("--slurm needs a job step. Start it with srun; see docs/cluster.md.")
        index, count = int(os.environ["SLURM_PROCID"]), int(os.environ["SLURM_NTASKS"])
    elif bool(flags.coordinator) != (index is not None) or (flags.coordinator and count < 2):
        raise UserError(
            "a node needs all of --coordinator, --process_id and --processes (2 or more)."
        )
    if flags.coordinator and not re.fullmatch(r".+:\d{1,5}", flags.coordinator):
        raise UserError(f"--coordinator is '{flags.coordinator}'. Write it as HOST:PORT.")
    if flags.hosts and index is None:
        raise UserError("--hosts says what one node holds. Give it with --coordinator or --slurm.")
    if not 1 <= count <= len(settings.names):
        raise UserError(
            f"there are {count} processes for {len(settings.names)} domains. Use at least one "
            "process, and at most one a domain."
        )
    if not 0 <= (index or 0) < count:
        raise UserError(f"--process_id is {index}. It must be from 0 to {count - 1}.")
    if min(flags.peer_timeout, flags.start_timeout) < 1:
        raise UserError("--peer_timeout and --start_timeout must be at least 1 second.")
    return Placement(
        index or 0,
        count,
        flags.coordinator,
        hosts=tuple(name.strip() for name in flags.hosts.split(",") if name.strip()),
        slurm=flags.slurm,
        device_ids=None if flags.device is None else [flags.device],
        shared_terminal=flags.worker == "local",
        peer_timeout=flags.peer_timeout,
        start_timeout=flags.start_timeout,
    )


def _work(request: Request, runtime: "Runtime", path: Path) -> int:
    from fruda_jax.compilation import keep_compiled_programs
    from fruda_jax.data.readers import open_reader
    from fruda_jax.protocol.session import run_session
    from fruda_jax.runs.results import table

    keep_compiled_programs()
    settings, workdir = settle(request, path, runtime)
    reader = open_reader(settings.data, settings.seed)
    results = run_session(settings, reader, runtime, workdir)
    if runtime.placement.speaks:
        print(f"{table(results)}\nResults are in {path / 'results.json'}", flush=True)
    return 0


def _work_among_others(request: Request, placement: Placement, workdir: Path) -> int:
    from fruda_jax.network.distributed import DistributedRuntime

    runtime = DistributedRuntime(placement)
    try:
        _work(request, runtime, workdir)
        runtime.leave()
    except (UserError, PeerError) as error:
        runtime.watchdog.abort(str(error), error.exit_status)
    except Exception as error:
        traceback.print_exc()
        runtime.watchdog.abort(f"{type(error).__name__}: {error}", 1)
    return 0
