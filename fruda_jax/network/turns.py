"""Runs a process's parties in turns, in a fixed order.

asyncio would not do: it cannot start inside a notebook's own loop, and it cannot say when every
party is waiting, which is the moment to enter a collective.
"""

import types
from collections.abc import Callable, Coroutine, Generator, Sequence
from typing import Any

Party = Coroutine[Any, Any, Any]
Condition = Callable[[], object]


@types.coroutine
def until(condition: Condition) -> Generator[Condition, None, None]:
    while not condition():
        yield condition


def take_turns(parties: Sequence[Party], idle: Condition = lambda: False) -> dict[Party, Any]:
    """Runs the parties in turns, and returns the results of those that end.

    When all are waiting, `idle` is called. It returns whether it has brought news; if not, the
    remaining parties are closed.
    """
    waiting: dict[Party, Condition] = dict.fromkeys(parties, lambda: True)
    results = {}
    try:
        while (ready := [party for party, condition in waiting.items() if condition()]) or idle():
            for party in ready:
                try:
                    waiting[party] = party.send(None)
                except StopIteration as stop:
                    results[party] = stop.value
                    del waiting[party]
    finally:
        for party in waiting:
            party.close()
    return results
