"""CURVE keys: they encrypt a link, and let each end know the other."""

import os
import tomllib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import zmq
from zmq.utils import z85

KEYS_VARIABLE = "FDTWIN_KEYS"
_VERSION = 1
_MAX_BYTES = 1 << 16
_MAX_DOTS = 2000


class KeyFileError(ValueError):
    """Keys cannot be made, read, or used at this end."""


@dataclass(frozen=True)
class Keys:
    """One end's keys, as Z85 text."""

    role: Literal["server", "client"]
    secret: str = field(repr=False)
    peers: tuple[str, ...]
    """Public keys: of the clients that a server admits, or of a client's one server."""

    def __post_init__(self) -> None:
        if self.role not in ("server", "client"):
            raise KeyFileError("'role' must be 'server' or 'client'.")
        if not _is_key(self.secret):
            raise KeyFileError("'secret' must be a key of 40 Z85 characters.")
        if not self.peers or not all(map(_is_key, self.peers)):
            raise KeyFileError("'peers' must list keys of 40 Z85 characters.")
        if self.role == "client" and len(self.peers) != 1:
            raise KeyFileError("A client's 'peers' must list its server alone.")

    @property
    def public(self) -> str:
        return zmq.curve_public(self.secret.encode()).decode()


def make_keys(folder: str | os.PathLike[str]) -> tuple[Path, Path]:
    """Write a matching server.key and client.key that only their owner may read, and return their paths."""
    paths = Path(folder, "server.key"), Path(folder, "client.key")
    pairs = zmq.curve_keypair(), zmq.curve_keypair()
    written = []
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
        for path, (public, secret), (peer, _) in zip(paths, pairs, reversed(pairs), strict=True):
            with open(
                path, "x", encoding="utf-8", opener=lambda name, flags: os.open(name, flags, 0o600)
            ) as file:
                written.append(path)
                file.write(
                    f"# Keep this file secret. Its public key is {public.decode()}\n"
                    f'version = {_VERSION}\nrole = "{path.stem}"\n'
                    f'secret = "{secret.decode()}"\npeers = ["{peer.decode()}"]\n'
                )
    except OSError as error:
        for path in written:
            path.unlink()
        raise KeyFileError(
            f"Cannot write {error.filename or folder}: {error.strerror}. "
            "Keys are never overwritten: choose another folder."
        ) from None
    return paths


def load_keys(path: str | os.PathLike[str]) -> Keys:
    """Read a file that `make_keys` wrote."""
    remedy = "Use a server.key or client.key as it was made, or make new keys."
    try:
        with open(path, "rb") as file:
            raw = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise KeyFileError(f"Cannot read {path}: {error.strerror}. {remedy}") from None
    # A TOML reader's memory grows with the square of a key's dotted parts.
    if len(raw) > _MAX_BYTES or raw.count(b".") > _MAX_DOTS:
        raise KeyFileError(f"{path} is too large for a key file. {remedy}")
    try:
        encoding = "utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        data = tomllib.loads(raw.decode(encoding, errors="replace"))
    except (ValueError, RecursionError):
        raise KeyFileError(f"{path} is not a key file. {remedy}") from None
    if data.get("version") != _VERSION:
        raise KeyFileError(f"{path} is not a key file of version {_VERSION}. {remedy}")
    peers = data.get("peers")
    try:
        return Keys(
            data.get("role", ""), data.get("secret", ""), tuple(peers) if isinstance(peers, list) else ()
        )
    except KeyFileError as error:
        raise KeyFileError(f"{path}: {error} {remedy}") from None


def client_keys(path: str | os.PathLike[str] | None = None) -> Keys | None:
    """The keys in `path`, or else in the file that the environment's FDTWIN_KEYS names, if any."""
    if path is not None:
        return load_keys(path)
    try:
        keys = load_keys(named) if (named := os.environ.get(KEYS_VARIABLE)) else None
        require_role(keys, "client")
    except KeyFileError as error:
        raise KeyFileError(f"{KEYS_VARIABLE}: {error}") from None
    return keys


def require_role(keys: Keys | None, role: str) -> None:
    if keys is not None and keys.role != role:
        raise KeyFileError(f"These are a {keys.role}'s keys. Give the {role} its own {role}.key.")


def _is_key(text: object) -> bool:
    try:
        return isinstance(text, str) and len(text) == 40 and z85.encode(z85.decode(text)) == text.encode()
    except Exception:  # The decoder has no error of its own for foreign or overflowing text.
        return False
