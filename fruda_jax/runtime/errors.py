"""The errors that end a command with a message instead of a traceback."""


class UserError(Exception):
    """A mistake that the user can mend. The message names the cause and the cure."""

    exit_status = 2


class PeerError(Exception):
    """Another process of the job died or became unreachable."""

    exit_status = 3


class OutOfMemory(UserError):
    """The job ran out of memory.

    Its exit status is above PeerError's, so that srun passes it on and the job is not requeued.
    """

    exit_status = 4

    def __init__(self, what: str) -> None:
        super().__init__(
            f"{what}. Give the job more memory, or put fewer processes on each machine or GPU. "
            "The same command then resumes. Or lower source.batch, adapt.batch or data.image_size, "
            "in a new --workdir."
        )


class DataWarning(UserWarning):
    """Something in a site's data that was mended, or that the user should look at."""
