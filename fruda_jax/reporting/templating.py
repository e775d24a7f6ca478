"""Fills the HTML pages in templates/. Their content is escaped, so it stays text."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jinja2


def rendered(name: str, filters: Mapping[str, Callable[..., Any]] = {}, **content: Any) -> str:
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    templates.filters |= filters
    return templates.get_template(f"{name}.html").render(content)
