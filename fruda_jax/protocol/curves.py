"""Losses over a stage. A loss that is not finite ends it."""

import collections
import math
from typing import Any

from fruda_jax.network.link import Diverged


class Curves:
    def __init__(self, stage: str, rate_fields: str) -> None:
        self._stage, self._rate_fields = stage, rate_fields
        self.values: dict[str, list[float]] = collections.defaultdict(list)

    def add(self, steps: int, **losses: Any) -> None:
        step = steps + int(sum(self.values["step"][-1:]))
        self.values["step"].append(step)
        for name, loss in losses.items():
            self.require_finite(f"the {name} loss by step {step}", float(loss))
            self.values[name].append(round(float(loss), 4))

    def require_finite(self, what: str, value: float) -> None:
        if not math.isfinite(value):
            raise Diverged(
                f"{self._stage} diverged: {what} is NaN or infinite. Lower {self._rate_fields}, "
                "and use a new --workdir."
            )
