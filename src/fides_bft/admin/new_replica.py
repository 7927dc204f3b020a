"""A replica's private folder before it is a member: its key, its enclave and its card."""

import os
from pathlib import Path
from typing import Self

from msgspec.structs import replace

from fides_bft.attest import endorsing
from fides_bft.base import crypto
from fides_bft.cluster import config, files
from fides_bft.cluster.config import ReplicaSettings
from fides_bft.enclave.calls import Attest, Evidence
from fides_bft.errors import ConfigError
from fides_bft.membership.card import Card
from fides_bft.membership.epoch import GenesisParams
from fides_bft.net.enclave_link import EnclaveLink
from fides_bft.replica.null_enclave import NullEnclave
from fides_bft.storage import folders


def _is_unused(path: Path) -> bool:
    """Links and mounts for its parts may have been set up already."""
    return path.is_dir() and all(
        part.name in ("data", "store", "enclave") and _is_unused(part)
        for part in folders.contents(path)
    )


class NewReplicaFolder:
    """Makes the folder if need be, and links to its enclave until it is closed."""

    def __init__(self, path: Path, settings: ReplicaSettings, charter: GenesisParams) -> None:
        self.path = path
        self._charter = charter
        if (path / config.REPLICA_FILE).exists():
            self._saved = saved = ReplicaSettings.load(path)
            if settings.name != saved.name:
                raise ConfigError(f"{path} is the folder of {saved.name}: choose a new one")
        elif path.exists() and not _is_unused(path):
            raise ConfigError(f"{path} exists and is no replica's folder: choose a new one")
        else:
            self._saved = saved = replace(settings, enclave=None)
        self.settings = replace(
            saved,
            enclave=settings.enclave or saved.enclave,
            endorsements=settings.endorsements or saved.endorsements,
        )
        if charter.trusted == "none" and self.settings.enclave:
            raise ConfigError("this cluster trusts no enclave: leave out --enclave")
        self._link = None if charter.trusted == "none" else EnclaveLink(path, self.settings.enclave)
        try:
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not (path / config.REPLICA_FILE).exists():
                files.replace_text(path / config.REPLICA_FILE, saved.to_toml())
            self.signer = self.key(config.IDENTITY_FILE)
        except BaseException:
            self.__exit__()
            raise
        self.enclave = self._link or NullEnclave(self.signer)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._link:
            self._link.close()

    def claim(self) -> None:
        """Apart from opening, so that many enclaves can start at once."""
        if isinstance(self.enclave, NullEnclave):
            self.identity = self.enclave.identity
        else:
            self.identity = self.enclave.claim(self.signer, self._charter.restart == "sealed")
        if self.settings != self._saved:  # Not before, so that a wrong enclave is not remembered.
            files.rewrite_settings(self.path / config.REPLICA_FILE, self.settings.to_toml())

    def key(self, name: str) -> crypto.Signer:
        """The key in this file, which is made the first time."""
        if not (self.path / name).exists():
            files.write_key(self.path / name, crypto.Signer(os.urandom(32)))
        return files.read_key(self.path / name)

    def card(self, address: str, challenge: bytes) -> Card:
        bare = self.enclave.ask(Attest(challenge), Evidence)
        evidence = endorsing.endorse(bare, self.settings.endorsements_in(self.path))
        card = Card(self.settings.name, address, challenge, self.identity, evidence)
        return card.signed_by(self.signer, self._charter)
