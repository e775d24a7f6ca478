"""The link's contract, through a hub."""

import asyncio
import contextlib

import pytest

from tests.network.nets import NAMES, PATIENCE, Net
from tests.network.test_links import (  # noqa: F401
    test_a_bad_message_fails_the_call_and_names_its_sender,
    test_a_mean_has_the_same_bits_at_both_ends_and_loses_nothing_over_time,
    test_a_mean_of_unequal_lengths_fails_at_both_ends,
    test_calls_to_two_sites_can_be_open_at_once,
    test_trees_of_any_size_arrive_whole_in_order_and_are_counted_alike,
    test_what_may_not_leave_is_stopped_at_the_sender,
    test_what_was_sent_before_a_hang_up_arrives_and_then_the_call_fails,
)


class ThroughHub(Net):
    def __init__(self, transports):
        self._transports = transports

    def play(self, caller, callees):
        async def together():
            parties = [party(self._transports[n]) for n, party in {"a": caller, **callees}.items()]
            await asyncio.wait_for(asyncio.gather(*parties), PATIENCE)

        asyncio.run(together())


@pytest.fixture(scope="module")
def net(shared_hub):
    with contextlib.ExitStack() as held:
        yield ThroughHub({name: held.enter_context(shared_hub.transport(name)) for name in NAMES})
