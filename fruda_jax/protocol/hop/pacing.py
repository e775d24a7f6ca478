"""How the sides of a hop save, and resume, at the same epoch. The target decides.

    collaborator:  the epochs after which it has saved
    target:        the latest of them that all have, or 0
    target:        after each epoch, whether to save; and at last, that the hop is over

Every message has one size, so a hop's traffic does not depend on the clock.
"""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from fruda_jax.network.link import Channel
from fruda_jax.network.transport import HopFailed
from fruda_jax.protocol.attempt import Attempt
from fruda_jax.protocol.hop.sides import CollaboratorSide, TargetSide
from fruda_jax.runs.snapshots import KEPT

KIND = "checkpoint"


async def resume_target(attempt: Attempt, side: TargetSide, channels: Sequence[Channel]) -> None:
    stage, common = side.stage, set(side.stage.saved())
    for channel in channels:
        theirs = await channel.receive(KIND, np.zeros(KEPT, np.int32))
        common &= {*theirs.tolist(), len(stage.plan)}  # a finished target needs no peer's snapshot
    side.held, beside = stage.resume(side.held, max(common, default=0))
    await _tell(channels, stage.done)
    if beside:
        attempt.recount(json.loads(beside["traffic"]))
        for channel, coding in zip(channels, beside["codings"], strict=True):
            channel.coding = coding


async def after_targets_epoch(
    attempt: Attempt, side: TargetSide, channels: Sequence[Channel]
) -> None:
    is_due = side.stage.is_due
    if not side.stage.is_over:
        await _tell(channels, is_due)
    if is_due:
        codings = [channel.coding for channel in channels]
        side.stage.save(side.held, {"traffic": json.dumps(attempt.traffic()), "codings": codings})


async def dismiss(channels: Sequence[Channel]) -> None:
    """Tells the collaborators that the hop is over, so that they may delete their snapshots."""
    await _tell(channels, 0)


async def resume_collaborator(side: CollaboratorSide, channel: Channel) -> None:
    stage, saved = side.stage, side.stage.saved()
    await channel.send(KIND, np.array([*[0] * KEPT, *saved][-KEPT:], np.int32))
    if (done := await _hear(channel)) == len(stage.plan):
        stage.done = done
        return
    if done not in (0, *saved):
        raise HopFailed(
            f"'{channel.peer}' asked to resume from an epoch for which this site has saved nothing."
        )
    if done:
        side.prepare()
    side.held, beside = stage.resume(side.held, done)
    channel.coding = beside.get("coding", {})


async def after_collaborators_epoch(side: CollaboratorSide, channel: Channel) -> None:
    side.stage.done += 1
    if not side.stage.is_over and await _hear(channel) and side.stage.can_save:
        side.stage.save(side.held, {"coding": channel.coding})


async def await_dismissal(side: CollaboratorSide, channel: Channel) -> None:
    await _hear(channel)
    side.stage.discard()


async def _tell(channels: Sequence[Channel], number: Any) -> None:
    for channel in channels:
        await channel.send(KIND, np.array([number], np.int32))


async def _hear(channel: Channel) -> int:
    return int((await channel.receive(KIND, np.zeros(1, np.int32)))[0])
