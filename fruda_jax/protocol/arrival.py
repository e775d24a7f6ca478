"""FRuDA's loop. Every process runs it, and does the parts that belong to its own domains."""

from fruda_jax.protocol.adaptation import adapt
from fruda_jax.protocol.job import Job
from fruda_jax.protocol.revisiting import next_revisit
from fruda_jax.protocol.selection import select
from fruda_jax.protocol.shortlist import next_arrivals
from fruda_jax.protocol.source import greet, train_source


def run_protocol(job: Job) -> None:
    source, *targets = job.settings.names

    train_source(job)
    job.enter(source)

    # Each target tries the source's model as it is, and posts a summary of its features.
    for target in targets:
        greet(job, target)
    for target in targets:
        job.enter(target)

    while arrivals := next_arrivals(job):
        hop(job, arrivals)
        for target in arrivals:
            job.enter(target)  # from here on it is a candidate, if it is trusted
            revisit(job)


def hop(job: Job, shortlists: dict[str, list[str]]) -> None:
    """Each target chooses a collaborator from its shortlist, then adapts from it."""
    attempts = [
        select(job, job.begin(target, number), candidates)
        for target, candidates in shortlists.items()
        if (target, number := len(job.board.history[target])) not in job.stored
    ]
    for attempt in attempts:
        adapt(job, attempt)


def revisit(job: Job) -> None:
    """Untrusted domains try again, for as long as a better collaborator is in sight."""
    while chance := next_revisit(job.settings, job.board):
        target, candidates = chance
        hop(job, {target: candidates})
        job.enter(target)
