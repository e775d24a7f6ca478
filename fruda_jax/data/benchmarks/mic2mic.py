"""Mic2Mic's keywords, one microphone a domain; or the spoken digits, one speaker a domain."""

import re
from pathlib import Path

from fruda_jax.data.classes import listing, name_key
from fruda_jax.data.domain import Task
from fruda_jax.data.folders import FoldersReader
from fruda_jax.data.formats.audio import AUDIO_SUFFIXES
from fruda_jax.data.layout import data_root, domain_entries
from fruda_jax.data.media import Entry
from fruda_jax.data.part import Contents
from fruda_jax.data.tree import children
from fruda_jax.errors import UserError

_NEEDED = (
    "each microphone's clips in ROOT/MICROPHONE/[train|test/]KEYWORD/*.wav, or the Free Spoken "
    "Digit Dataset in ROOT/recordings/"
)
_SPOKEN_DIGIT = re.compile(r"(?P<digit>\d)_(?P<speaker>.+)_(?P<index>\d+)")
_TEST_INDICES = range(5)  # the data set's own split


class Mic2MicReader(FoldersReader):
    mel_bands = 40  # the paper's network pools the bands by 8

    def entries(self, name: str) -> list[Entry]:
        root = self._root()
        speakers = _spoken_digits(root)
        if not speakers:
            return domain_entries(root, name, self.settings, f"Put {_NEEDED}.")
        if name_key(name) not in speakers:
            raise UserError(
                f"{root} holds spoken digits, and no speaker '{name}'. "
                f"Set `domains` to some of: {listing(sorted(speakers))}."
            )
        return speakers[name_key(name)]

    def read(self, name: str, task: Task) -> Contents:
        if task.kind != "audio":
            raise UserError(f"The source holds no audio. Put {_NEEDED}.")
        what = (
            "spoken digits (FSDD, not Mic2Mic)" if _spoken_digits(self._root()) else "sound clips"
        )
        return super().read(name, task)._replace(what=what)

    def _root(self) -> Path:
        return data_root(self.settings, self.cache, _NEEDED)


def _spoken_digits(root: Path) -> dict[str, list[Entry]]:
    folders = (root / "recordings", root / "fsdd" / "recordings", root)
    speakers: dict[str, list[Entry]] = {}
    for file in children(next(filter(Path.is_dir, folders))):
        if file.suffix.lower() in AUDIO_SUFFIXES and (match := _SPOKEN_DIGIT.fullmatch(file.stem)):
            is_test = int(match["index"]) in _TEST_INDICES
            entry = Entry(file, match["digit"], "test" if is_test else "train")
            speakers.setdefault(name_key(match["speaker"]), []).append(entry)
    return speakers
