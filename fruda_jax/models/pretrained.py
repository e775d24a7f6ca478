"""Finds a pretrained model's files, in a local folder or on Hugging Face, and reads them."""

import functools
import hashlib
import json
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fruda_jax.runtime.errors import UserError

WEIGHTS, CONFIG, TOKENIZER = "model.safetensors", "config.json", "tokenizer.json"
SIGLIP = "google/siglip-base-patch16-224"
REVISIONS = {
    SIGLIP: "7fd15f0689c79d79e38b1c2e2e2370a7bf2761ed",
    "facebook/dinov2-small": "ed25f3a31f01632728cabb09d1542f84ab7b0056",
    "openai/whisper-base": "e37978b90ca9030d5170a5c07aadb050351a65bb",
    "openai/whisper-tiny": "169d4a4341b33bc18d8881c4b69c2e104e1cc0af",
    "sentence-transformers/all-MiniLM-L6-v2": "1110a243fdf4706b3f48f1d95db1a4f5529b4d41",
}
PATIENCE_SECONDS = 10


class Unreachable(UserError):
    """The Hugging Face hub did not give a file."""


@dataclass(frozen=True)
class Checkpoint:
    name: str  # on Hugging Face, or a local folder
    cure: str  # what a user can do when it cannot be read

    @property
    def is_local(self) -> bool:
        path = Path(self.name)
        return self.name.startswith((".", "~")) or path.is_absolute() or path.exists()

    def file(self, name: str) -> Path:
        if not self.is_local:
            return self._from_hub(name)
        place = Path(self.name).expanduser()
        if place.is_file():  # the weights themselves were named
            file = place if name == WEIGHTS else place.with_name(name)
        else:
            file = place / name
        if not file.is_file():
            raise UserError(f"There is no {name} in '{self.name}'. {self.cure}")
        return file

    def digest(self, *others: str) -> str:
        """Returns the hash of the weights, then those of other files that decide the outputs."""
        files = [self.file(name) for name in (WEIGHTS, *others)]
        return "".join(_digest(file, file.stat().st_ctime_ns) for file in files)

    def config(self) -> dict[str, Any]:
        return dict(json.loads(self.file(CONFIG).read_bytes()))

    def tokenizer(self) -> Callable[[str], list[int]]:
        """Returns a function from a text to its tokens' ids, neither padded nor truncated."""
        from tokenizers import Tokenizer

        stored = json.loads(self.file(TOKENIZER).read_bytes())
        try:
            tokenizer: Any = Tokenizer.from_str(
                json.dumps({**stored, "padding": None, "truncation": None})
            )
            if hasattr(tokenizer, "compile"):  # from 1.0 on
                tokenizer = tokenizer.compile()
        except Exception as error:  # the library raises nothing narrower
            raise ValueError(f"{TOKENIZER}: {error}") from error
        # The library refuses lone surrogates.
        return lambda text: list(tokenizer.encode(text.encode(errors="replace").decode()).ids)

    def tensor_names(self) -> list[str]:
        from safetensors import safe_open

        with safe_open(self.file(WEIGHTS), "np") as file:
            return list(file.keys())

    def tensors(self, prefixes: tuple[str, ...] = ("",)) -> dict[str, np.ndarray]:
        """Returns the float32 tensors under the first of the `prefixes` that any name has.

        The prefix is removed from their names.
        """
        import ml_dtypes  # noqa: F401  (teaches NumPy bfloat16)
        from safetensors import safe_open

        with safe_open(self.file(WEIGHTS), "np") as file:
            names = file.keys()
            prefix = next((p for p in prefixes if any(n.startswith(p) for n in names)), "")
            return {
                name.removeprefix(prefix): file.get_tensor(name).astype(np.float32, copy=False)
                for name in names
                if name.startswith(prefix)
            }

    @contextmanager
    def holding(self, what: str) -> Iterator[None]:
        """Turns the errors of reading a model that is not `what` into a UserError with advice."""
        from safetensors import SafetensorError

        try:
            yield
        except (SafetensorError, LookupError, OSError, TypeError, ValueError) as error:
            raise UserError(
                f"'{self.name}' does not hold {what} ({error!r}). {self.cure}"
            ) from error

    def _from_hub(self, name: str) -> Path:
        import huggingface_hub as hub
        from huggingface_hub.errors import RevisionNotFoundError

        def cached(revision: str) -> Path | None:
            found = hub.try_to_load_from_cache(self.name, name, revision=revision)
            return Path(found) if isinstance(found, str) else None

        revision = REVISIONS.get(self.name, "main")
        try:
            if found := cached(revision):
                return found
            if problem := _problem(self.name, name, revision):
                status = getattr(getattr(problem, "response", None), "status_code", 0)
                is_lacking = status == 404 or isinstance(problem, RevisionNotFoundError)
                if revision == "main" or not (is_lacking or cached("main")):
                    raise problem
                why = "is not on this hub" if is_lacking else "cannot be fetched now"
                _warn_once(f"the pinned revision of '{self.name}' {why}, so `main` is used")
                if found := cached(revision := "main"):
                    return found
            return Path(hub.hf_hub_download(self.name, name, revision=revision))
        except Exception as error:  # the hub's client passes on its HTTP library's errors
            raise Unreachable(
                f"Cannot get {name} of '{self.name}' from Hugging Face ({type(error).__name__}). "
                f"{self.cure}"
            ) from error


def _problem(model: str, name: str, revision: str) -> Exception | None:
    """Returns the error that a request for the file's metadata raises, or None.

    It is called before a download, which would retry a dead network for long.
    """
    import huggingface_hub as hub

    try:
        url = hub.hf_hub_url(model, name, revision=revision)
        hub.get_hf_file_metadata(url, timeout=PATIENCE_SECONDS)
    except Exception as error:
        return error
    return None


@functools.cache
def _warn_once(message: str) -> None:
    logging.getLogger("fruda_jax").warning("%s", message)


@functools.cache
def _digest(file: Path, _changed: int) -> str:
    with file.open("rb") as opened:
        return hashlib.file_digest(opened, "sha256").hexdigest()[:16]
