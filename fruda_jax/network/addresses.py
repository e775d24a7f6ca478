"""Which of this machine's addresses a job uses. Nothing here sends a packet."""

import contextlib
import fcntl
import ipaddress
import os
import socket
from collections.abc import Sequence

from fruda_jax.runtime.errors import UserError

SIOCGIFADDR = 0x8915  # Linux's request for an interface's IPv4 address


def facing(host: str, port: int = 1) -> str:
    """This machine's address on the route to the host."""
    try:
        family, kind, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)[0]
        with socket.socket(family, kind) as probe:
            probe.connect(address)
            return str(probe.getsockname()[0])
    except (OSError, UnicodeError) as error:
        raise UserError(
            f"this machine has no route to '{host}': {error}. Check --coordinator and the network."
        ) from error


def check_can_listen(host: str, port: int) -> None:
    """Raises UserError if the coordinator cannot listen here, where JAX would crash silently."""
    try:
        family, _, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        socket.create_server(address, family=family).close()
    except OSError as error:
        raise UserError(
            f"process 0 cannot listen on {host}:{port}: {os.strerror(error.errno or 0)}. "
            "--coordinator must name process 0's own machine, and a free port."
        ) from error


def reachable(index: int, addresses: Sequence[str]) -> str:
    """The address at which the other processes can reach process `index`, which is this one.

    A machine's name often resolves to loopback on that machine. If another process has an outside
    address, a loopback address gives way to the one on the route to that process.
    """
    outer = [address for address in addresses if not ipaddress.ip_address(address).is_loopback]
    return addresses[index] if addresses[index] in outer or not outer else facing(outer[0])


def confine_nccl_to(address: str) -> None:
    """Points NCCL at the interface that has `address`, unless NCCL_SOCKET_IFNAME is set.

    NCCL takes no address, and would otherwise pick an interface by itself.
    """
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        for _, name in socket.if_nameindex():
            with contextlib.suppress(OSError):  # an interface without an address
                answer = fcntl.ioctl(probe, SIOCGIFADDR, name.encode().ljust(40, b"\0"))
                if socket.inet_ntoa(answer[20:24]) == address:
                    os.environ.setdefault("NCCL_SOCKET_IFNAME", f"={name}")
