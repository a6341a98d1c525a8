"""CURVE keys: making them, loading them, and putting them on sockets."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import zmq

from ...protocols import InputError
from ..scenario.names import MAIN_HOST, check_name

if TYPE_CHECKING:
    from zmq.auth.thread import ThreadAuthenticator

_OWN = "own.key_secret"


@dataclass(frozen=True)
class Keys:
    public: str
    secret: str
    allowed: dict[str, str]  # each trusted host's public key

    @classmethod
    def for_one_run(cls, host: str) -> "Keys":
        """For TCP within a host, where nobody else is to be trusted."""
        public, secret = (key.decode() for key in zmq.curve_keypair())
        return cls(public, secret, {host: public})

    @classmethod
    def load(cls, folder: Path) -> "Keys":
        from zmq.auth import load_certificate

        try:
            public, secret = load_certificate(folder / _OWN)
            allowed = {path.stem: load_certificate(path)[0].decode() for path in folder.glob("allowed/*.key")}
            if secret is None or zmq.curve_public(secret) != public or any(len(key) != 40 for key in allowed.values()):
                raise ValueError("a key is damaged")
        except (OSError, ValueError) as error:
            raise InputError(f"{folder} holds no usable keys ({error}). Make some with: packloop keys") from None
        return cls(public.decode(), secret.decode(), allowed)

    def serve(self, socket: zmq.Socket) -> None:
        """Its context needs `guard`: CURVE alone accepts any client."""
        socket.curve_secretkey, socket.curve_publickey = self.secret.encode(), self.public.encode()
        socket.curve_server = True

    def call(self, socket: zmq.Socket, host: str) -> None:
        if host not in self.allowed:
            raise InputError(f"there is no key for the host '{host}'. Add its {host}.key to the keys' allowed/ folder.")
        socket.curve_secretkey, socket.curve_publickey = self.secret.encode(), self.public.encode()
        socket.curve_serverkey = self.allowed[host].encode()

    def guard(self, context: zmq.Context) -> "ThreadAuthenticator":
        """Admit only the allowed keys to this context's sockets, until the result is stopped."""
        from zmq.auth.thread import ThreadAuthenticator  # loads asyncio, which most workers never need

        authenticator = ThreadAuthenticator(context)
        authenticator.start()
        authenticator.configure_curve_callback("*", self)
        return authenticator

    def callback(self, domain: str, key: Any) -> bool:
        return key.decode() in self.allowed.values()


def make_keys(folder: str | os.PathLike[str], hosts: Iterable[str]) -> list[Path]:
    """A folder of keys for `main` and for each other host, in which all trust each other."""
    from zmq.auth import create_certificates

    homes = {name: Path(folder) / check_name(name) for name in (MAIN_HOST, *hosts)}
    for home in homes.values():
        if home.exists():
            raise InputError(f"{home} exists, and keys are never overwritten. Choose another folder.")
    publics = {}
    for name, home in homes.items():
        home.mkdir(mode=0o700, parents=True)
        (home / "allowed").mkdir()
        public, secret = map(Path, create_certificates(home, "own"))
        secret.chmod(0o600)
        publics[name] = public.read_bytes()
    for home in homes.values():
        for name, certificate in publics.items():
            (home / "allowed" / f"{name}.key").write_bytes(certificate)
    return list(homes.values())
