"""The report's account of what drives each site's model of a table."""

import contextlib
from pathlib import Path
from typing import Any

from fruda_jax.api.functions import load_model
from fruda_jax.reporting.validation import MOST_SITES
from fruda_jax.runs.results import Results
from fruda_jax.runtime.errors import UserError

MOST_COLUMNS, MOST_ROWS = 8, 16


def of_sites(workdir: Path, results: Results, positive: Any) -> dict[str, list[dict[str, Any]]]:
    """The top rows that `explain` prints, for each site whose model can be explained here."""
    found = {}
    for site in (results["targets"] or [results["source"]])[:MOST_SITES]:
        with contextlib.suppress(UserError):  # it is on another node, or needs the user's code
            terms = load_model(workdir, site["name"]).explain(positive=positive)
            terms = [term for term in terms if term.get("class") == terms[0].get("class")]
            columns = [*dict.fromkeys(term["column"] for term in terms)][:MOST_COLUMNS]
            found[site["name"]] = [term for term in terms if term["column"] in columns][:MOST_ROWS]
    return found
