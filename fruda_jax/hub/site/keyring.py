"""A site's own key, and the keys of others as it first saw them."""

import hashlib
import json
import logging
from collections.abc import Collection
from pathlib import Path

from nacl.public import Box, PrivateKey, PublicKey

from fruda_jax.runs.files import write_privately
from fruda_jax.runtime.errors import UserError

FORMAT = 1


def fingerprint(key: str) -> str:
    digest = hashlib.sha256(bytes.fromhex(key)).hexdigest()
    return "-".join(digest[start : start + 4] for start in range(0, 32, 4))


class Keyring:
    """A site's private key, and its peers' public keys, each pinned on first use.

    `accepted` holds the fingerprints of changed keys that the user has checked.
    """

    def __init__(self, path: Path, site: str, hub: str, accepted: Collection[str] = ()) -> None:
        self._path, self._accepted = path, accepted
        if not path.exists():
            own = bytes(PrivateKey.generate()).hex()
            fresh = {"format": FORMAT, "site": site, "hub": hub, "own": own, "pinned": {}}
            write_privately(path, json.dumps(fresh, indent=1))
        try:
            self._stored = stored = json.loads(path.read_bytes())
            if stored["format"] != FORMAT:
                raise UserError(f"{path} is not in format {FORMAT}. Upgrade fruda_jax.")
            self._own = PrivateKey(bytes.fromhex(stored["own"]))
            self.pinned: dict[str, str] = stored["pinned"]
            owner = stored["site"], stored["hub"]
        except (OSError, ValueError, TypeError, KeyError) as error:
            raise UserError(
                f"cannot read {path}, which holds this site's key. Restore it from a backup."
            ) from error
        if owner != (site, hub):
            whose = f"the site '{owner[0]}'" if owner[0] != site else "another hub's federation"
            raise UserError(
                f"{path} belongs to {whose}. Give the kit that this workdir was begun with, or use "
                "a new --workdir."
            )
        self.public = bytes(self._own.public_key).hex()

    def allows(self, name: str, key: str) -> bool:
        return self.pinned.get(name, key) == key or fingerprint(key) in self._accepted

    def pin(self, name: str, key: str) -> None:
        if self.pinned.get(name) != key and self.allows(name, key):
            self.pinned[name] = key
            write_privately(self._path, json.dumps(self._stored, indent=1))
            logging.getLogger("fruda_jax").info("'%s' has the key %s", name, fingerprint(key))

    def box(self, key: str) -> Box:
        return Box(self._own, PublicKey(bytes.fromhex(key)))
