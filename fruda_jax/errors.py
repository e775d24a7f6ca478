"""The errors that end a command with a message instead of a traceback."""


class UserError(Exception):
    """A mistake that the user can mend. The message names the cause and the cure."""

    exit_status = 2


class PeerError(Exception):
    """Another process of the job died or became unreachable."""

    exit_status = 3
