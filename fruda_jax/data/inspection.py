"""Reads domains as a run would, short of any front end, to say what they hold."""

from collections.abc import Callable, Sequence
from pathlib import Path

from fruda_jax.config import plugins
from fruda_jax.data import mends
from fruda_jax.data.cache import Cache
from fruda_jax.data.codebook import draft
from fruda_jax.data.columns.table import open_table
from fruda_jax.data.domain import has_label
from fruda_jax.data.formats import holds
from fruda_jax.data.layout.places import data_root, domains_under, sites_in
from fruda_jax.data.layout.tree import children, is_about
from fruda_jax.data.outcomes import outcome_of
from fruda_jax.data.readers.base import BaseReader
from fruda_jax.data.readers.tfds import TfdsReader
from fruda_jax.data.settings import TFDS, DataSettings
from fruda_jax.data.summary import domain_line, task_lines
from fruda_jax.runtime.errors import UserError


def domains_found(settings: DataSettings) -> list[str]:
    if plugins.names_code("data.reader", settings.reader):
        raise UserError(
            f"data.reader={settings.reader} is your own reader, so its domains cannot be found "
            "automatically. Name them in `domains`."
        )
    if settings.root.startswith(TFDS):
        return TfdsReader(settings, 0).domains()
    root = data_root(settings, Cache(settings), "each domain's files in ROOT/DOMAIN/")
    if settings.domain_column:
        files = [root] if root.is_file() else children(root)
        tables = (open_table(f, settings) for f in files if holds(f) == "table" and not is_about(f))
        names = sites_in(tables, settings)
    else:
        names = domains_under(root)
    if not names:
        raise UserError(
            f"{root} holds no folder and no file of a supported type. docs/data.md lists the "
            "layouts and formats."
        )
    return names


def describe(
    reader: BaseReader,
    names: Sequence[str],
    say: Callable[[str], None],
    is_ordered: bool = True,
    codebook: Path | None = None,
) -> list[str]:
    """Describes each domain through `say`, and returns the messages of any errors.

    The source is the first name or, without `is_ordered`, the first that can be read as one. If
    `codebook` is a path, a draft of the source's codebook is written there.
    """
    if codebook and reader.settings.codebook:
        raise UserError(
            "--write_codebook drafts a new codebook from the rows, so it cannot be used with an "
            "existing one. Leave out data.codebook."
        )
    mends.check_sites(reader.settings.mends, names)
    problems = []
    for source in names[: 1 if is_ordered else None]:
        try:
            task = reader.task(source)
            break
        except UserError as error:
            problems.append(str(error))
    else:
        return problems[:1]
    for line in (f"source: {source}", *task_lines(task)):
        say(line)
    problems, said = [], set()
    for name in names:
        try:
            domain = reader.assemble(name, task, is_raw=True)
        except UserError as error:
            problems.append(str(error))
            continue
        say(domain_line(domain))
        if has_label(domain.train_labels).any():
            say(f"  {outcome_of(task).summary(domain.train_labels, domain.train_annotations)}")
        of_labels = *domain.label_findings * (name == source), *domain.scoring_findings
        for finding in (*domain.findings, *of_labels):
            if finding.message not in said:
                say(f"  ! {finding.message}")
            said.add(finding.message)
        if codebook and name == source:
            draft.write(draft.drafted(reader, name, task), codebook)
            say(draft.REVIEW.format(codebook))
    return problems
