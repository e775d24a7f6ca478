"""This process's place in the job: its index, its domains, its device and its timeouts."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Placement:
    index: int = 0
    count: int = 1
    coordinator: str = ""  # host:port of process 0
    hosts: tuple[str, ...] = ()  # the domains held here; empty: dealt by `hosted`
    slurm: bool = False
    device: str = ""  # "cpu", "gpu" or a GPU's number; empty: a GPU if there is one
    nccl: bool = False  # collectives run on the GPUs, and not on the hosts
    shared_terminal: bool = False
    peer_timeout: int = 30
    start_timeout: int = 300

    @property
    def speaks(self) -> bool:
        """Whether this process prints what concerns the whole job."""
        return self.index == 0 or not self.shared_terminal

    def hosted(self, domains: Sequence[str]) -> list[str]:
        """The domains that this process hosts.

        Processes that share a domain have consecutive indices, as those of one machine do under
        SLURM.
        """
        if self.hosts or self.count <= len(domains):
            return list(self.hosts or domains[self.index :: self.count])
        return [domains[self.index * len(domains) // self.count]]
