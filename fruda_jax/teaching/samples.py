"""Opens one site's own samples again, as the run read them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fruda_jax.config.schema import Settings
from fruda_jax.data.domain import Reader, Samples, Task
from fruda_jax.data.rows import Joined
from fruda_jax.protocol.site import Site
from fruda_jax.protocol.splits import Labelled
from fruda_jax.runs.loader import reader_of
from fruda_jax.runs.workdir import Workdir
from fruda_jax.runtime.errors import UserError


@dataclass(frozen=True)
class SiteSamples:
    """A site's samples and labels. Rows count the training samples first, then the test ones."""

    site: Site
    samples: Samples
    names: list[str]
    digests: np.ndarray
    training: int  # the number of training samples
    labels_in_files: dict[int, Any]  # by row, for the samples that the run trained on
    scoring: Labelled
    classes: tuple[str, ...]  # the task's, and then those that the site has added
    other_classes: float  # the % of the labels in its files that are none of those
    raw: Callable[[], Samples]  # opens the training samples as they are before the front end

    @classmethod
    def of(cls, site: Site, reader: Reader, new_classes: tuple[str, ...] = ()) -> "SiteSamples":
        read = site.with_classes(new_classes) if new_classes else site
        domain, labelled = reader.domain(site.name, read.task), read.data.training
        labels = dict(zip(labelled.inputs.rows.tolist(), labelled.labels.tolist(), strict=True))
        samples = Joined([domain.train, domain.test])
        assert domain.digests is not None

        def raw() -> Samples:
            return reader.assemble(site.name, read.task, is_raw=True).train

        further = labels, read.data.scoring, read.task.classes, read.data.other_classes, raw
        return cls(site, samples, domain.names(), domain.digests, len(domain.train), *further)

    def scoring_without(self, rows: list[int]) -> Labelled:
        """The samples that are scored, less those at these rows.

        They are matched by name, since a sample may be in both splits.
        """
        taught = {self.names[row] for row in rows}
        start = self.training * (self.site.settings.evaluate_on == "test")
        return self.scoring.only(
            lambda own: np.array(
                [self.names[start + row] not in taught for row in own.tolist()], bool
            )
        )


def open_samples(
    workdir: Workdir,
    settings: Settings,
    task: Task,
    name: str,
    data: Any,
    new_classes: tuple[str, ...] = (),
) -> SiteSamples:
    if name == settings.names[0]:
        raise UserError(
            f"'{name}' is the source, and has its labels already. `ask` and `teach` are for "
            "targets: name one of those."
        )
    reader = reader_of(workdir, settings, task, name, data)
    site = Site(name, settings, task, reader, workdir)
    site.check()  # in other data, the names would be those of other samples
    return SiteSamples.of(site, reader, new_classes)
