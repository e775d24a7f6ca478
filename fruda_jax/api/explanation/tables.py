"""A site's model beside the source's, as rows of a table: its terms, or samples' contributions."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fruda_jax.api.explanation.explainer import Explainer
from fruda_jax.api.explanation.steps import Step, Steps, steps_of
from fruda_jax.data.classes import class_at
from fruda_jax.data.comparison import inputs
from fruda_jax.data.domain import Samples, Task
from fruda_jax.data.kinds import kind_of
from fruda_jax.data.outcomes import outcome_of
from fruda_jax.data.rows import each_batch
from fruda_jax.models.network import Model, Network
from fruda_jax.protocol import metrics
from fruda_jax.runtime.errors import UserError

Row = dict[str, Any]


class _Contrast(NamedTuple):
    names: Row  # the cells that say whose odds are meant; empty for regression
    weights: np.ndarray


def require_table(task: Task) -> None:
    if (kind := kind_of(task)) != "table":
        raise UserError(
            f"`explain` is for tables, whose columns have names and units. This model takes data "
            f"of the kind '{kind}', whose features have neither."
        )
    if inputs.score_places(task):
        raise UserError(
            "this site uses your own model, and only its scores in data.score_column are known "
            "here. Explain that model with the tool that made it."
        )
    if "fills" not in task.preprocessing:
        raise UserError(
            "this model was made by version 0.1, which kept nothing of its columns' values, so it "
            "cannot be explained. Train it again in a new --workdir."
        )


@dataclass(frozen=True)
class Explanation:
    task: Task
    network: Network
    model: Model
    source: Model | None
    prior: np.ndarray  # the class prior of the labelled site that the model stems from
    positive: Any  # the class that the user names; None for the usual ones

    def terms(self, rows: np.ndarray) -> list[Row]:
        """The model's terms beside the source's, with the most important columns first.

        `rows` are the model's inputs at the site.
        """
        steps, found = steps_of(self.task, rows), []
        size = "odds_ratio" if self.task.classes else "effect"
        for contrast in self._contrasts():
            own, source = self._explainers(contrast)
            both = {"": own, "source_": source}
            has_steps = any(each and each.is_linear for each in both.values())
            sizes = {key: _sizes(each, steps, size) for key, each in both.items()}
            shares = {
                key: each and each.importances(rows).round(2).tolist() for key, each in both.items()
            }
            by_column: dict[str, list[int | None]] = {}
            for at, step in enumerate(steps.steps * has_steps):
                by_column.setdefault(step.column, []).append(at)
            columns = [*inputs.places(self.task)]
            for place in np.argsort(-np.array(shares[""]), kind="stable").tolist():
                for index in by_column.get(columns[place], [None]):
                    row = {"column": columns[place], **contrast.names}
                    row |= _ends(None if index is None else steps.steps[index])
                    row |= {k + size: None if index is None else v[index] for k, v in sizes.items()}
                    row |= {f"{k}importance": v[place] if v else None for k, v in shares.items()}
                    found.append(row)
        return found

    def contributions(self, samples: Samples) -> Iterator[list[Row]]:
        """Yields each sample's contributions by column, in a row for each class explained."""
        total = "logit" if self.task.classes else "value"
        taken = {"path", "class", "against", total, "baseline"}
        names = _apart([*inputs.places(self.task)], taken)
        explainers = [(c.names, self._explainers(c)[0]) for c in self._contrasts()]
        for batch in each_batch(samples):
            found = []
            for cells, own in explainers:
                baseline = float(own.output(0.0))
                found.append(
                    [
                        cells
                        | {total: baseline + sum(row), "baseline": baseline}
                        | dict(zip(names, row, strict=True))
                        for row in own.contributions(batch).tolist()
                    ]
                )
            yield from map(list, zip(*found, strict=True))

    def _contrasts(self) -> list[_Contrast]:
        """The pairs of classes whose log odds are explained.

        With two classes, the event is set against the other. With more, each is set against the
        commonest.
        """
        if not (classes := self.task.classes):
            if self.positive is not None:
                raise UserError("this model's labels are numbers, so it has no positive class.")
            return [_Contrast({}, np.ones(1))]
        by_share, one_hot = np.argsort(-self.prior, kind="stable").tolist(), np.eye(len(classes))
        chosen = sorted(by_share[1:])
        if self.positive is not None:
            chosen = [class_at(self.positive, classes, "--positive")]
        elif len(classes) == 2:
            chosen = [metrics.event_class(outcome_of(self.task), self.prior)]
        pairs = ((at, next(other for other in by_share if other != at)) for at in chosen)
        return [
            _Contrast(
                {"class": classes[at], "against": classes[other]}, one_hot[at] - one_hot[other]
            )
            for at, other in pairs
        ]

    def _explainers(self, contrast: _Contrast) -> tuple[Explainer, Explainer | None]:
        """The explainers of the site's model and of the source's.

        The source's is None where its model lacks a class that the site was taught.
        """
        own = Explainer(self.task, self.network, self.model, contrast.weights)
        if (
            not self.source
            or contrast.weights[(count := len(self.source.classifier["bias"])) :].any()
        ):
            return own, None
        network = replace(self.network, classes=min(count, self.network.classes))
        return own, Explainer(self.task, network, self.source, contrast.weights[:count])


def _sizes(explainer: Explainer | None, steps: Steps, size: str) -> list[float | None]:
    """Each step's odds ratio or effect, with the other columns at their means.

    They are all None unless the model is linear.
    """
    if not (explainer and explainer.is_linear):
        return [None] * len(steps.steps)
    low, high = explainer.by_input(steps.ends)

    def score(step: Step, at: int | None) -> float:
        return float(low[step.inputs].sum() + (0 if at is None else high[at] - low[at]))

    scores = [
        (score(step, step.high_at_start), score(step, step.high_at_end)) for step in steps.steps
    ]
    changes = np.diff(explainer.output(np.reshape(scores, (-1, 2))), axis=1)[:, 0]
    return (np.exp(changes.clip(max=700)) if size == "odds_ratio" else changes).tolist()


def _ends(step: Step | None) -> Row:
    return {"from": step.start if step else None, "to": step.end if step else None}


def _apart(names: list[str], taken: set[str]) -> list[str]:
    """The columns' names, with underscores added to any that is in `taken`."""
    found, used = [], taken | {*names}
    for name in names:
        if name in taken:
            while name in used:
                name += "_"
            used.add(name)
        found.append(name)
    return found
