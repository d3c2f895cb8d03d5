"""Calling the actors. Ray places them, restarts them, and repeats calls that were cut off."""

import os
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import ray
import ray.exceptions

from .._errors import Error, ExistsError, LockedError, NotFoundError
from ._shard import MARK, Label, Shard, folder_name, row_settings
from ._survey import Survey, mark_this_machine

ActorOptions = Mapping[str, Any] | Callable[[int], Mapping[str, Any]] | None

MAX_SHARDS = 4096
# Actors that held CPUs would starve a dataset's tasks.
# One that asks for nothing at all is placed at random, whatever its strategy.
# A call that kills its actor every time must come to an end.
_DEFAULTS = {
    "num_cpus": 0,
    "memory": 1,
    "max_restarts": -1,
    "max_task_retries": 3,
    "max_concurrency": 8,
}


class ShardError(Error):
    """A shard cannot be reached, or its files are not where its actor runs."""


class Cluster:
    """A copy that was pickled calls the same actors."""

    def __init__(self, path: str, options: dict[str, Any], actor_options: ActorOptions) -> None:
        self.path, self.timeout = path, options["timeout"]
        self.actors: list[Any] = []
        self.labels: list[Label] = []
        # Whoever waits for the lock of a killed process must give up before its caller does.
        self._options = options | {"timeout": self.timeout / 2}
        self._actor_options = actor_options
        self._signs_of_absence: tuple[type[Error], ...] = (NotFoundError,)

    def _start(self, count: int, survey: Survey) -> None:
        # Pings have a thread of their own, so that long calls do not hold them up.
        actor = ray.remote(concurrency_groups={"ping": 1})(Shard)
        for number in range(len(self.actors), count):
            given = self._actor_options
            chosen = _DEFAULTS | {"scheduling_strategy": survey.strategy_for(number)}
            chosen |= (given(number) if callable(given) else given) or {}
            folder = os.path.join(self.path, folder_name(number))
            self.actors.append(actor.options(**chosen).remote(folder, self._options))

    def wait(self, calls: Mapping[int, Any]) -> list[Any]:
        """Each shard's result. An error is raised only when all that can answer have."""
        pending = {call: shard for shard, call in calls.items()}
        patience, absent = min(self.timeout, 1), {}
        while left := ray.wait(list(pending), num_returns=len(pending), timeout=patience)[1]:
            pings = {
                self.actors[pending[call]].ping.options(concurrency_group="ping").remote(): call
                for call in left
            }
            for ping in ray.wait(list(pings), num_returns=len(pings), timeout=self.timeout)[1]:
                shard = pending.pop(pings[ping])
                absent[shard] = f"it gave no answer for {self.timeout} s"
                # If it woke up, it might store this call's rows over those of a later one.
                ray.cancel(pings[ping])
                ray.kill(self.actors[shard], no_restart=False)
            if not pending:
                break
        results = []
        for shard, call in calls.items():
            try:
                if shard in absent:
                    raise ShardError(f"shard {shard} of {self.path} is absent: {absent[shard]}")
                results.append(ray.get(call))
            except ray.exceptions.RayTaskError as error:
                if isinstance(error.cause, self._signs_of_absence):
                    raise ShardError(f"shard {shard} is absent: {error.cause}") from None
                raise error.cause from None
            except ray.exceptions.RayError as error:
                raise ShardError(f"shard {shard} of {self.path} is absent: {error}") from error
        return results

    def each(self, method: str, *args: Any) -> list[Any]:
        actors = enumerate(self.actors)
        return self.wait({shard: getattr(it, method).remote(*args) for shard, it in actors})

    def start_call(self, shard: int, method: str, *args: Any, **keywords: Any) -> Any:
        """Of a method of the shard's collection."""
        return self.actors[shard].call.remote(self.labels[shard], method, *args, **keywords)

    def call_all(self, method: str, *args: Any, **keywords: Any) -> list[Any]:
        shards = range(len(self.actors))
        return self.wait({it: self.start_call(it, method, *args, **keywords) for it in shards})

    @contextmanager
    def ticket(self, unless: tuple[type[Exception], ...] = ()) -> Iterator[str]:
        """No write with it outlasts an exception from its block, but for those in `unless`."""
        ticket = uuid.uuid4().hex
        try:
            yield ticket
        except unless:
            raise
        except BaseException:
            with suppress(ShardError):
                self.each("revoke", ticket)
            raise

    def settings(self, shard: int = 0) -> dict[str, Any]:
        """They are asked for afresh, since another process may add or drop a vector."""
        return dict(
            self.wait({shard: self.actors[shard].settings_of.remote(self.labels[shard])})[0]
        )

    def send(self, ticket: str, method: str, parts: Mapping[int, Sequence[Any]]) -> list[Any]:
        """Calls a method of `Shard` that writes on some shards, with each one's arguments."""
        return self.wait(
            {
                it: getattr(self.actors[it], method).remote(ticket, self.labels[it], *args)
                for it, args in parts.items()
            }
        )

    def write(self, method: str, parts: Mapping[int, Sequence[Any]]) -> list[Any]:
        # After an error of ours, every shard that can answer has.
        with self.ticket(unless=(Error,)) as ticket:
            return self.send(ticket, method, parts)

    def change_vectors(self, method: str, *args: Any) -> None:
        """Shard 0 changes last, so its settings show only changes that are complete."""
        self.write(method, dict.fromkeys(range(1, len(self.actors)), args))
        self.write(method, {0: args})

    def _check_is_new(self, survey: Survey) -> None:
        if marked := survey.marked_hosts():
            raise ShardError(
                f"shard 0 of {self.path} is absent, though the file {MARK!r} there shows that the"
                f" collection exists (on {', '.join(marked)}). Bring back the node that has it,"
                " or remove that folder everywhere to start anew"
            )
        if silent := survey.silent_hosts():
            raise ShardError(f"shard 0 of {self.path} may be on {silent[0]}, which gave no answer")

    def open(self, shards: int | None, settings: dict[str, Any]) -> dict[str, Any]:
        """Opens or creates the shards, and gives the collection's settings.

        Shard 0 gets its label last, and then all are sealed, before any row is added. So if shard 0
        has a label, all must. If it has none, then a sealed shard or a mark shows it is missing.
        """
        survey = Survey(self.path, self.timeout)
        self._start(1, survey)
        [first], [stored] = self.each("label"), self.each("settings")
        if first and shards not in (None, first["shards"]):
            raise ExistsError(f"{self.path} has {first['shards']} shards, not {shards}")
        if not first:
            self._check_is_new(survey)
        if not first and shards is None:
            raise NotFoundError(f"there is no shard 0 in {self.path}: give shards to create")
        count: int = first["shards"] if first else shards or 0
        self._start(count, survey)
        identity = first["collection"] if first else uuid.uuid4().hex
        self.labels = [{"collection": identity, "number": n, "shards": count} for n in range(count)]
        if first:
            self.call_all("count")
            kept = {name: stored[name] for name in ("dim", "metric", "dtype") if name in stored}
            wanted = kept | row_settings(stored) | settings
            # The others may be ahead of shard 0 in a change of vectors that is to be run again.
            self.wait({0: self.actors[0].create.remote(wanted)})
        elif any(self.each("is_sealed")):
            raise ShardError(f"shard 0 of {self.path} is absent")
        else:
            self.each("create", settings)
            for some in (range(1, count), [0]):
                self.wait({it: self.actors[it].set_label.remote(self.labels[it]) for it in some})
        self.wait({it: self.actors[it].seal.remote(self.labels[it]) for it in range(count)})
        mark_this_machine(self.path)
        # From now on, only an earlier actor of the same shard can hold its lock.
        self._signs_of_absence += (LockedError,)
        return dict(self.each("settings")[0])

    def stop(self) -> None:
        for actor in self.actors:
            ray.kill(actor)
