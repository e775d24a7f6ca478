"""Mic2Mic's keywords, one microphone a domain; or the spoken digits, one speaker a domain."""

import re
from dataclasses import replace
from pathlib import Path

from fruda_jax.data.classes import listing, name_key
from fruda_jax.data.domain import Task
from fruda_jax.data.formats import holds
from fruda_jax.data.kinds import kind_of
from fruda_jax.data.layout.names import Entry
from fruda_jax.data.layout.places import data_root, places_of
from fruda_jax.data.layout.tree import children
from fruda_jax.data.part import Contents
from fruda_jax.data.readers.folders import FoldersReader
from fruda_jax.data.settings import DataSettings
from fruda_jax.runtime.errors import UserError

_NEEDED = (
    "each microphone's clips in ROOT/MICROPHONE/[train|test/]KEYWORD/*.wav, or the Free Spoken "
    "Digit Dataset in ROOT/recordings/"
)
_SPOKEN_DIGIT = re.compile(r"(?P<digit>\d)_(?P<speaker>.+)_(?P<index>\d+)")
_TEST_INDICES = range(5)  # the data set's own split


class Mic2MicReader(FoldersReader):
    mel_bands = 40  # the paper's network pools the bands by 8

    def __init__(self, settings: DataSettings, seed: int) -> None:
        if settings.audio_input == "auto":  # that network takes spectrograms
            settings = replace(settings, audio_input="spectrogram")
        super().__init__(settings, seed)

    def places(self, name: str) -> tuple[list[Path], str]:
        return places_of(self._root(), name, self.settings, f"Put {_NEEDED}."), f"Put {_NEEDED}."

    def entries(self, name: str, is_old: bool = False) -> list[Entry]:
        root = self._root()
        speakers = _spoken_digits(root)
        if not speakers:
            return super().entries(name, is_old)
        if name_key(name) not in speakers:
            raise UserError(
                f"{root} holds spoken digits, but has no speaker '{name}'. "
                f"Set `domains` to some of: {listing(sorted(speakers))}."
            )
        return speakers[name_key(name)]

    def read(self, name: str, task: Task) -> Contents:
        if kind_of(task) != "audio":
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
        if holds(file) == "sound" and (match := _SPOKEN_DIGIT.fullmatch(file.stem)):
            is_test = int(match["index"]) in _TEST_INDICES
            entry = Entry(file, match["digit"], "test" if is_test else "train")
            speakers.setdefault(name_key(match["speaker"]), []).append(entry)
    return speakers
