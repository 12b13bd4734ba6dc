"""Processes that all make the same call, and rows that they share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Processes:
    rank: int  # of this one
    count: int
    exchange: Callable[[Any], list[Any]]  # gives every process's object, on this one's device

    def of_all(self, function: Callable[[Any], Any], own: Any) -> list[Any]:
        """Each process's ``function`` of its ``own`` argument. If one fails, all do."""
        try:
            found = function(own)
        except Exception as error:  # or the others would wait for ever
            found = error
        for result in (results := self.exchange(found)):
            if isinstance(result, Exception):
                raise result
        return results


ALONE = Processes(0, 1, lambda own: [own])


@dataclass(frozen=True)
class Shard:
    rows: Any  # this process's
    start: int  # of those among all
    shape: tuple[int, ...]  # of all
    processes: Processes
