"""From a broker's URL to a connected client, or to an error that says what to do."""

import logging
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from urllib.parse import unquote, urlsplit

import aiomqtt

from fusion.errors import BrokerError, InputError

PORTS = {"mqtt": 1883}
TIMEOUT = 5.0

_quiet = logging.getLogger(f"{__name__}.client")
_quiet.setLevel(logging.CRITICAL)


@dataclass(frozen=True)
class Address:
    scheme: str
    host: str
    port: int
    username: str | None = None
    password: str | None = field(default=None, repr=False)

    @classmethod
    def parse(cls, url: str) -> "Address":
        try:
            parts = urlsplit(url)
            port = parts.port or PORTS[parts.scheme]
            valid = parts.scheme in PORTS and (parts.hostname or "").encode("idna")
        except (KeyError, ValueError):
            valid = False
        if not valid:
            # Not echoed: it may hold a password.
            raise InputError("a broker's URL looks like mqtt://127.0.0.1:1883")
        user, password = (unquote(p) if p else None for p in (parts.username, parts.password))
        return cls(parts.scheme, parts.hostname or "", port, user, password)

    def __str__(self) -> str:
        return f"{self.scheme}://{self.host}:{self.port}"


@asynccontextmanager
async def connect(address: Address) -> AsyncIterator[aiomqtt.Client]:
    client = aiomqtt.Client(
        address.host,
        address.port,
        username=address.username,
        password=address.password,
        protocol=aiomqtt.ProtocolVersion.V311,
        timeout=TIMEOUT,
        logger=_quiet,
        # Nagle's algorithm would add 40 ms to each round trip.
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
    )
    try:
        async with client:
            yield client
    except aiomqtt.MqttError as error:
        raise BrokerError(
            f"the broker at {address} does not answer ({error}): check the URL and that it runs"
        ) from None
