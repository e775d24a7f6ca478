"""Says what was understood, in a few lines."""

from collections import defaultdict

from fruda_jax import frontends
from fruda_jax.data.classes import listing
from fruda_jax.data.columns.schema import Schema
from fruda_jax.data.domain import Domain, Task, has_label
from fruda_jax.data.kinds import kind_of
from fruda_jax.data.outcomes import outcome_of


def task_lines(task: Task) -> list[str]:
    schema = Schema.of(task)
    through, is_declared = frontends.describe(task), task.has_codebook
    lines = [f"kind: {kind_of(task)}, {_form(task, schema)}" + (through and f", {through}")]
    lines += ["each row is read by itself, by the codebook"] * is_declared
    if label := schema.label if schema else task.preprocessing.get("label_column"):
        lines.append(f"label column: {label}")
    lines += outcome_of(task).description()
    if schema and schema.scores:
        lines.append(f"your own model's probabilities: {listing(schema.scores)}")
    if task.marked_gaps:
        lines.append(
            "columns whose missing values predict the label, and which get a missing-value "
            f"indicator: {listing(task.marked_gaps)}"
        )
    by_reason = defaultdict(list)
    for name, reason in schema.left_out if schema else ():
        by_reason[reason].append(name or "an unnamed column")
    return lines + [f"left out: {listing(names)} ({why})" for why, names in by_reason.items()]


def domain_line(domain: Domain) -> str:
    labelled = int(has_label(domain.train_labels).sum())
    some = f"; {labelled:,} training samples have labels" * (0 < labelled < len(domain.train))
    return f"{domain.name}: {domain.description}{some}"


def _columns(count: int) -> str:
    return f"{count:,} column" + "s" * (count != 1)


def _form(task: Task, schema: Schema | None) -> str:
    kind = kind_of(task)
    if kind == "table":
        if not schema:
            return _columns(task.width_as_read)
        categories = f", of which categories: {listing(list(schema.levels))}" * bool(schema.levels)
        return _columns(len(schema.features)) + categories
    if kind == "series":
        return "{:,} steps of {:,} channels".format(*task.preprocessing["series_shape"])
    if kind == "pixels":
        return "images of {} x {} x {}".format(*task.shape)
    if kind == "photos":
        return f"cropped to {task.preprocessing['image_size']} pixels a side"
    if kind == "audio":
        return f"at {task.preprocessing['sample_rate']:,} Hz" + ", as spectrograms" * (
            task.kind == kind
        )
    return f"from the column {listing(schema.features)}" if schema else "one text a sample"
