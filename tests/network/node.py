"""A worker on a machine with made-up GPUs. `MADE_UP_GPUS` names them, as the driver would.

Its "cuda" backend is a further CPU client, with a device for each GPU that JAX is left to see.
It starts its devices, averages with the other process, and prints what it was given.
"""

import argparse
import json
import os
import time

import jax
import numpy as np
from jax._src import distributed, hardware_utils, xla_bridge
from jax._src.lib import _jax, xla_client

from fruda_jax.network import pair
from fruda_jax.network.link import Link
from fruda_jax.runtime import cli, gpus, launcher


def cuda_client():
    count = len(jax.config.values["jax_cuda_visible_devices"].split(","))
    if not (state := distributed.global_state).client:
        return xla_client.make_cpu_client(num_devices=count)
    return xla_client.make_cpu_client(
        distributed_client=state.client,
        node_id=state.process_id,
        num_nodes=state.num_processes,
        collectives=_jax.make_gloo_tcp_collectives(state.client, hostname="127.0.0.1"),
        num_devices=count,
    )


def fail(*_):
    raise jax.errors.JaxRuntimeError(os.environ["FAULT"])


def work(job):
    said, means = job.start_devices(), []
    job.assign(["a", "b"], [["a"], ["b"]])

    async def call():
        async with Link(job.transport("a")).call("b") as channel:
            means.append(await channel.mean("discriminator_gradient", np.float32([1, 2])))

    async def answer():
        channel = await Link(job.transport("b")).accept()
        means.append(await channel.mean("discriminator_gradient", np.float32([3, 6])))
        await channel.close()

    time.sleep(float(os.environ.get("LATE", 0)))
    job.lead(call(), ["b"], []) if job.hosts("a") else job.follow("a", [answer()])
    seen = {
        "said": said,
        "visible": jax.config.values["jax_cuda_visible_devices"],
        "memory": os.environ.get("XLA_CLIENT_MEM_FRACTION"),
        "interface": os.environ.get("NCCL_SOCKET_IFNAME"),
        "processes": jax.process_count(),
        "mean": means[0].tolist(),
    }
    print(json.dumps(seen), flush=True)


def main():
    if names := os.environ.get("MADE_UP_GPUS"):
        gpus.visible = lambda: names.split(",")
        hardware_utils.has_visible_nvidia_gpu = lambda: True
        xla_bridge.discover_pjrt_plugins = lambda: None  # a real one would take its place
        xla_bridge.register_backend_factory("cuda", cuda_client, priority=400)
        xla_bridge.register_backend_factory("cpu", xla_client.make_cpu_client)
    if "FAULT" in os.environ:
        pair.across_devices = fail
    launcher.add_flags(parser := argparse.ArgumentParser(), 2)
    return launcher.launch(work, launcher.placement_of(parser.parse_args()), [], True, [])


if __name__ == "__main__":
    cli.run_command(main)
