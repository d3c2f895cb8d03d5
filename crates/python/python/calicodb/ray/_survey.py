"""Where in the cluster a collection's files are.

With local disks, one path is another folder on every node. An actor sees only its own, so all
nodes are asked before any actor starts. A complete collection leaves a *mark* in its folder, beside
each shard and on the machine that opened it, so it is not taken for new while its nodes are away.
"""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import ray
import ray.exceptions
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from ._shard import MARK, folder_name


class Survey:
    def __init__(self, path: str, timeout: float) -> None:
        # A nested function is sent whole, so it also runs on nodes that lack this package.
        def list_folder() -> list[str]:
            try:
                return os.listdir(path)
            except (FileNotFoundError, NotADirectoryError, PermissionError):
                return []

        ray.get_runtime_context()  # connects to Ray if need be, which `ray.nodes` does not
        task = ray.remote(num_cpus=0)(list_folder)
        self._path = path
        self._hosts = {it["NodeID"]: it["NodeManagerHostname"] for it in ray.nodes() if it["Alive"]}
        calls = {}
        for node in self._hosts:
            there = NodeAffinitySchedulingStrategy(node, soft=False)
            calls[task.options(scheduling_strategy=there).remote()] = node
        answered, late = ray.wait(list(calls), num_returns=len(calls), timeout=timeout)
        for call in late:
            ray.cancel(call)
        self._names: dict[str, set[str]] = {}
        for call in answered:
            with suppress(ray.exceptions.RayError):
                self._names[calls[call]] = set(ray.get(call))

    def _nodes_with(self, name: str) -> list[str]:
        return sorted(node for node, names in self._names.items() if name in names)

    def strategy_for(self, shard: int) -> Any:
        """How Ray is to place the shard's actor: with its files, unless all nodes see them."""
        holders = self._nodes_with(folder_name(shard))
        if len(holders) in (0, len(self._hosts)):
            return "SPREAD"
        return NodeAffinitySchedulingStrategy(holders[shard % len(holders)], soft=True)

    def marked_hosts(self) -> list[str]:
        hosts = {self._hosts[node] for node in self._nodes_with(MARK)}
        here = os.path.exists(os.path.join(self._path, MARK))
        return sorted(hosts) + (["this machine"] if here else [])

    def silent_hosts(self) -> list[str]:
        return sorted({host for node, host in self._hosts.items() if node not in self._names})


def mark_this_machine(path: str) -> None:
    """The path need only be valid on the nodes, so it is no error if it cannot be made here."""
    with suppress(OSError):
        os.makedirs(path, exist_ok=True)
        Path(path, MARK).touch()
