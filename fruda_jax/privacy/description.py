"""A packet in plain words, for the person who decides whether it may be sent."""

import math
import textwrap
from statistics import NormalDist

import jax

from fruda_jax.data.codebook import table_schema
from fruda_jax.data.codebook.fields import Field
from fruda_jax.data.columns.schema import Schema
from fruda_jax.data.comparison.reference import Reference
from fruda_jax.data.outcomes import outcome_of
from fruda_jax.data.summary import task_lines
from fruda_jax.privacy.packet import DECLARED, Guarantee, Packet

MOST_COLUMNS = 300  # the most columns that are listed. Categories' values are always listed
MEANINGFUL = 10  # the largest epsilon that counts as a meaningful guarantee
PUBLIC = (
    "Taken as public: the site's name, the settings, the file's header and the codebook. Each row "
    "was read by itself, and nothing was guessed from the rows."
)
PUBLIC_AND_GUESSED = (
    "Taken as public: the site's name, the settings and the site's schema, which was guessed from "
    "the rows. So one row can change the schema, and the guarantee does not cover such a change. "
    "The schema is: the samples' kind and shape; whether the labels are classes; a table's header, "
    "and its columns' types and roles; the categories' spellings; the markers for missing values "
    "and other mends, and whether a question about them is open; and the range of an image's "
    "values."
)


def described(packet: Packet) -> str:
    made = f"format {packet.format}, made by fruda_jax {packet.version}"
    sections = {
        f"The packet of '{packet.site}' ({made})": [
            "The packet consists of names and numbers. It holds no file, no code and no list of "
            "samples."
        ],
        "Names in it": names_in(packet),
        "Numbers in it": numbers_in(packet),
        "What is guaranteed, as its maker states it": guarantee_lines(packet.guarantee),
    }
    return "\n\n".join(
        "\n".join([_shown(title), *(_wrapped(line) for line in lines)])
        for title, lines in sections.items()
    )


def guarantee_lines(guarantee: Guarantee) -> list[str]:
    if guarantee.lacking or not guarantee.rho:
        return [
            f"There is no privacy guarantee, because of {guarantee.lacking}. The numbers have no "
            "noise. Whoever has them may be able to tell who is in the data, and to reconstruct a "
            "sample."
        ]
    unit, ceiling = guarantee.unit, 100 * NormalDist().cdf(math.sqrt(guarantee.rho))
    lines = [
        f"Differential privacy with epsilon = {guarantee.epsilon:g} and delta = "
        f"{guarantee.delta:g}, for adding or removing one {unit} "
        f"(privacy.epsilon={guarantee.setting}). It covers every number, and the names of classes "
        "and categories."
    ]
    if (guarantee.epsilon or 0) > MEANINGFUL:
        lines.append(
            f"An epsilon above {MEANINGFUL} adds noise, but gives no meaningful guarantee. For a "
            "meaningful one, set privacy.epsilon to 8 or less."
        )
    lines.append(
        f"Someone who holds a {unit}'s values, and wants to know whether the site has them too, "
        + (
            f"reaches an AUC of about {ceiling:.0f} at best, where guessing gives 50."
            if ceiling < 99
            else "may well find out."
        )
    )
    lines.append(PUBLIC if guarantee.schema == DECLARED else PUBLIC_AND_GUESSED)
    if guarantee.packets > 1 or guarantee.draws:
        failed = f", after {guarantee.draws} draws of noise that gave no packet" * bool(
            guarantee.draws
        )
        lines.append(
            f"This is the site's packet number {guarantee.packets}{failed}. For all together: "
            + total_line(guarantee)
        )
    return lines


def total_line(guarantee: Guarantee) -> str:
    if guarantee.by_unit:
        parts = " and ".join(f"{e:g} for a {unit}" for unit, e in guarantee.by_unit.items())
        return (
            f"there is no single total, as their privacy units differ. Their epsilons are {parts}, "
            "and the budget that was spent for a row gives no such guarantee for a person."
        )
    if not (guarantee.total_epsilon and guarantee.total_delta):
        return "there is no guarantee, as one of the packets had no noise."
    weak = ", which is no meaningful guarantee" * (guarantee.total_epsilon > MEANINGFUL)
    return f"epsilon = {guarantee.total_epsilon:g} and delta = {guarantee.total_delta:g}{weak}."


def accuracy_line(packet: Packet) -> str:
    """The sentence on expected accuracy or error that `share`, `inspect` and `adapt` all print."""
    post, ends = packet.post, packet.guarantee.expected_range
    form, sentence, value = {
        "accuracy": (".0f", "an accuracy of {}%{}", 100 * post.posted_accuracy),
        "rmse": (
            ".2f",
            "an error of {}{} times the labels' standard deviation",
            post.error / 2,
        ),
    }[outcome_of(packet.task).figure]
    within = (
        " ({:{form}} to {:{form}}, allowing for the noise)".format(*ends, form=form) if ends else ""
    )
    figure = sentence.format(f"{value:{form}}", within)
    untrusted = " The model is not trusted." * (not post.trusted)
    return f"The packet's model is expected to have {figure} at '{packet.site}'.{untrusted}"


def names_in(packet: Packet) -> list[str]:
    task, schema = packet.task, Schema.of(packet.task)
    lines = [line for line in task_lines(task) if not line.startswith("classes")]
    lines += [f"classes ({len(task.classes)}): {', '.join(task.classes)}"] * bool(task.classes)
    if schema and schema.is_named:
        rest = len(schema.features) - MOST_COLUMNS
        more = f" and {rest:,} more" * (rest > 0)
        lines.append(f"columns: {', '.join(schema.features[:MOST_COLUMNS])}{more}")
        lines += [f"the column that identifies each person: {schema.group}"] * bool(schema.group)
    for name, levels in schema.levels.items() if schema else ():
        lines.append(f"values of {name}: {', '.join(levels)}")
    if codebook := table_schema.of_task(task):
        lines += [f"codebook, {line}" for field in codebook.fields if (line := _declared(field))]
    if packet.origin:
        lines.append(
            f"These names came from '{packet.origin.domain}', whose labels the model stems from."
        )
    settings = (f"{field}={value}" for field, value in packet.config.items() if value != "")
    return [*lines, f"settings: {', '.join(settings)}"]


def _declared(field: Field) -> str:
    """A line with the field's declared limits and its words for a missing value, no and yes."""
    limits = {"from": field.minimum, "up to": field.maximum}
    said = [f"{word} {limit:g}" for word, limit in limits.items() if limit is not None]
    words = {"missing": field.gaps, "no": field.truths[0], "yes": field.truths[1]}
    said += [f"{meaning} as {', '.join(own)}" for meaning, own in words.items() if own]
    return f"{field.name}: {'; '.join(said)}" * bool(said)


def numbers_in(packet: Packet) -> list[str]:
    post, weights = packet.post, sum(leaf.size for leaf in jax.tree.leaves(packet.model))
    lines = [f"a model of {weights:,} numbers. {accuracy_line(packet)}"]
    if packet.task.is_regression:
        lines.append(
            "the labels' centre, standard deviation and rough range; the features' principal "
            "directions"
        )
    elif packet.profile:
        classes = "class" if post.class_prior else "predicted class"
        lines.append(f"each {classes}'s share, means and variances, and principal directions")
    elif post.class_prior:
        lines.append("each class's share")
    if count := packet.guarantee.samples:
        lines.append(f"the number of {packet.guarantee.unit}s, with noise: about {count:,}")
    lines.append(
        "the features' means and standard deviations, which are used to find similar sites"
    )
    whose = f"from '{packet.origin.domain}', " if packet.origin else ""
    if "fills" in packet.task.preprocessing:
        lines.append(f"{whose}a typical value for each column, which fills in its missing values")
    if "usual_follow_up" in packet.task.preprocessing:
        lines.append(
            f"{whose}the median follow-up, which is used to detect a site with a different unit of "
            "time"
        )
    if Reference.of(packet.task):
        lines.append(
            f"{whose}quantiles, correlations and other coarse statistics, which are used to detect "
            "a site with different units, sampling rates or column order"
        )
    return lines


def _wrapped(line: str) -> str:
    return textwrap.fill(
        _shown(line),
        100,
        initial_indent="  ",
        subsequent_indent="    ",
        break_on_hyphens=False,
        break_long_words=False,
    )


def _shown(text: str) -> str:
    """The text with unprintable characters escaped, so that a name cannot forge a line."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
