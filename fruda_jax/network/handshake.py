"""What the nodes of a job tell each other first, so that a mismatch is refused at once."""

from collections.abc import Sequence
from typing import Any

import jax
import jaxlib

from fruda_jax import __version__
from fruda_jax.config.values import differences
from fruda_jax.network.placement import Placement
from fruda_jax.network.transport import WIRE_VERSION
from fruda_jax.runtime import gpus
from fruda_jax.runtime.errors import UserError

Greeting = dict[str, Any]


def compose(placement: Placement) -> Greeting:
    """This node's greeting: its versions, its kind of collectives and its usable GPUs.

    A missing GPU is reported in the greeting instead of raised. Otherwise the other nodes would
    wait for this one and be requeued.
    """
    terms = {
        "fruda_jax": __version__,
        "its protocol": WIRE_VERSION,
        "jax": jax.__version__,
        "jaxlib": jaxlib.__version__,
        "--collectives": "nccl" if placement.nccl else "host",
    }
    try:
        return {"terms": terms, "gpus": gpus.usable(placement.device)}
    except UserError as error:
        return {"terms": terms, "problem": str(error)}


def agree(greetings: Sequence[Greeting]) -> list[gpus.Share]:
    """Checks that the nodes' greetings match, and returns each process's share of the GPUs.

    Every node comes to the same answer, or to the same refusal.
    """
    for index, greeting in enumerate(greetings):
        how = f"is {{}} on process 0 but {{}} on process {index}"
        if differing := differences(greetings[0]["terms"], greeting["terms"], how):
            raise UserError(
                f"the nodes disagree: {differing}. Install the same versions on every node, and "
                "start them all with the same --collectives."
            )
    for index, greeting in enumerate(greetings):
        if "problem" in greeting:
            raise UserError(f"on process {index}, {greeting['problem']}")
    shares = gpus.deal([greeting["gpus"] for greeting in greetings])
    crowded = [str(index) for index, share in enumerate(shares) if share.users > 1]
    if crowded and greetings[0]["terms"]["--collectives"] == "nccl":
        raise UserError(
            f"NCCL needs a GPU for each process, but processes {', '.join(crowded)} share GPUs. "
            "Start fewer processes, or leave out --collectives=nccl."
        )
    return shares
