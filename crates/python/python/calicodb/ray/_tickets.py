"""Stopping writes whose caller has given up on them.

Ray cannot interrupt a call that an actor is running, and an actor runs several in any order. So a
write that was left behind could undo a later one. Each therefore comes with a ticket.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from .._errors import ClosedError


class Tickets:
    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._in_use: list[str] = []
        self._revoked: set[str] = set()
        self._is_reserved = False

    @contextmanager
    def use(self, ticket: str, alone: bool = False) -> Iterator[None]:
        """A write that is `alone` waits for those that are running, and holds up later ones."""
        with self._changed:
            self._changed.wait_for(lambda: not self._is_reserved)
            if ticket in self._revoked:
                raise ClosedError("the write was given up")
            self._in_use.append(ticket)
            self._is_reserved = alone
            self._changed.wait_for(lambda: not alone or len(self._in_use) == 1)
        try:
            yield
        finally:
            with self._changed:
                self._in_use.remove(ticket)
                if alone:
                    self._is_reserved = False
                self._changed.notify_all()

    def revoke(self, ticket: str) -> None:
        """Returns once no write with this ticket is running, or can start."""
        with self._changed:
            self._revoked.add(ticket)
            self._changed.wait_for(lambda: ticket not in self._in_use)
