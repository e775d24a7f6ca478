"""The loss curves of a training stage. A loss that is not finite ends the stage."""

import collections
import contextlib
import math
from collections.abc import Iterator
from typing import Any

from fruda_jax.config import plugins
from fruda_jax.config.schema import Settings
from fruda_jax.config.values import flat_values
from fruda_jax.network.link import Diverged

SOURCE_CODE = "model.encoder", "source.optimiser"
HOP_CODE = "model.encoder", "adapt.method", "adapt.objective", "adapt.optimiser"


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

    def latest(self) -> str:
        """The latest losses as text, such as "mapping 0.693, refinement 0.12".

        A loss that is not in use is left out.
        """
        used = {name: own for name, own in self.values.items() if name != "step" and any(own)}
        return ", ".join(f"{name} {own[-1]:.3g}" for name, own in used.items())

    def require_finite(self, what: str, value: float) -> None:
        if not math.isfinite(value):
            raise Diverged(
                f"{self._stage} diverged: {what} is NaN or infinite. Lower {self._rate_fields}, "
                "and use a new --workdir."
            )


@contextlib.contextmanager
def naming_own_code(settings: Settings, fields: tuple[str, ...] = HOP_CODE) -> Iterator[None]:
    """Adds to a divergence error the user's own files that these settings fields name."""
    try:
        yield
    except Diverged as error:
        named = plugins.named(flat_values(settings))
        if own := [f"{field}={named[field]}" for field in fields if field in named]:
            raise Diverged(f"{error} The cause may also lie in {' or '.join(own)}.") from error
        raise
