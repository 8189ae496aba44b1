"""The matcher's address, and the rule that only local links may go unencrypted."""

import ipaddress
import re
from dataclasses import dataclass

from grainprint.errors import ConfigError

_TCP = re.compile(
    r"(?:tcp://)?(?P<host>\[[0-9a-fA-F:.]+\]|[\w.*-]+):(?P<port>\d{1,5}|\*)", re.ASCII
)


@dataclass(frozen=True)
class Address:
    endpoint: str
    """As ZeroMQ takes it."""
    local: bool
    """On loopback or ipc://, where plain text is allowed."""

    @property
    def ipv6(self) -> bool:
        return self.endpoint.startswith("tcp://[")


def parse_address(text: str, option: str) -> Address:
    """Check `tcp://HOST:PORT` or `ipc://PATH`; errors name `option`."""
    if text.startswith("ipc://") and text != "ipc://" and text.isprintable():
        return Address(text, local=True)
    found = _TCP.fullmatch(text)
    if not found or (found["port"] != "*" and int(found["port"]) > 65535):
        raise ConfigError(
            f"{option}: expected an address like tcp://127.0.0.1:5577 or ipc:///run/matcher, "
            f"got {text!r}"
        )
    # ZeroMQ can't bind to a host name, and no resolver should decide what counts as local.
    host = "127.0.0.1" if found["host"].lower() == "localhost" else found["host"]
    return Address(f"tcp://{host}:{found['port']}", is_loopback(host))


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host.lower() == "localhost"
