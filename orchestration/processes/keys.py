"""CURVE keys: making them, loading them, and putting them on sockets."""

import os
import struct
import threading
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import zmq
from zmq.utils import z85

from ...protocols import InputError
from ..scenario.names import MAIN_HOST, check_name

_OWN = "own.key_secret"
_POLL_MS = 50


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
            for key in allowed.values():
                z85.decode(key.encode())
        except (OSError, ValueError, KeyError, struct.error) as error:
            raise InputError(f"{folder} holds no usable keys ({error}). Make some with: packloop keys") from None
        return cls(public.decode(), secret.decode(), allowed)

    def serve(self, socket: zmq.Socket) -> None:
        """Make this socket a server. Its context needs `guard` too, since CURVE alone accepts any client."""
        socket.curve_secretkey, socket.curve_publickey = self.secret.encode(), self.public.encode()
        socket.curve_server = True

    def call(self, socket: zmq.Socket, host: str) -> None:
        """Make this socket a client of the named host."""
        if host not in self.allowed:
            raise InputError(f"there is no key for the host '{host}'. Add its {host}.key to the keys' allowed/ folder.")
        socket.curve_secretkey, socket.curve_publickey = self.secret.encode(), self.public.encode()
        socket.curve_serverkey = self.allowed[host].encode()

    def guard(self, context: zmq.Context) -> "Guard":
        """Admit only the allowed keys to this context's sockets, until the result is stopped."""
        return Guard(context, self.allowed.values())


class Guard:
    """Answers ZeroMQ's authentication requests (ZAP, its RFC 27) on a plain thread.

    pyzmq's own authenticator makes a default asyncio loop, on which it cannot run on Windows.
    """

    def __init__(self, context: zmq.Context, allowed: Iterable[str]) -> None:
        self._allowed = {z85.decode(key.encode()) for key in allowed}
        # Only `stop` closes this. With no handler bound, CURVE would accept any client.
        self._socket = context.socket(zmq.REP)
        self._socket.bind("inproc://zeromq.zap.01")
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._serve, name="guard", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        self._thread.join()
        self._socket.close(linger=0)

    def _serve(self) -> None:
        while not self._stopping.is_set():
            if self._socket.poll(_POLL_MS):
                request = self._socket.recv_multipart()  # version, id, domain, address, identity, mechanism, key
                known = request[5] == b"CURVE" and request[6] in self._allowed
                # The user id comes with each of the client's messages, and tells the launcher which host sent it.
                status, user_id = (b"200", z85.encode(request[6])) if known else (b"400", b"")
                self._socket.send_multipart([*request[:2], status, b"", user_id, b""])


def make_keys(folder: str | os.PathLike[str], hosts: Iterable[str]) -> list[Path]:
    """Make the keys for a run on several hosts, in which all trust each other.

    Inside `folder`, this writes a folder for the launcher's host, `main`, and one for each of `hosts`. Returns their
    paths. Move each to its host. Raises `InputError` if one exists already.
    """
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
