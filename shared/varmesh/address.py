"""Where a testbed's broker is: `mqtt://HOST[:PORT][/PREFIX]`."""

import re
from dataclasses import dataclass
from urllib.parse import urlsplit

from varmesh.errors import InputError

_DEFAULT_PREFIX = "varmesh"


@dataclass(frozen=True)
class BrokerAddress:
    host: str
    port: int = 1883
    prefix: str = _DEFAULT_PREFIX
    """Every topic starts with it, so testbeds with different prefixes can share a broker."""

    @classmethod
    def parse(cls, url: str) -> "BrokerAddress":
        form = "write it as mqtt://HOST:PORT, with an optional /PREFIX"
        if "@" in url:
            raise InputError(f"a broker's address may not hold a user name or password; {form}")
        try:
            parts = urlsplit(url)
            port = parts.port
            (parts.hostname or "").encode("idna")
        except ValueError as error:
            raise InputError(f"broker {url!r}: {error}; {form}") from None
        prefix = parts.path.strip("/") or _DEFAULT_PREFIX
        plain_prefix = re.fullmatch(r"[\w-]+(/[\w-]+)*", prefix, re.ASCII)
        if parts.scheme != "mqtt" or not parts.hostname or port == 0 or not plain_prefix:
            raise InputError(f"broker {url!r} is not an MQTT address; {form}")
        return cls(parts.hostname, port or 1883, prefix)

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        path = "" if self.prefix == _DEFAULT_PREFIX else f"/{self.prefix}"
        return f"mqtt://{host}:{self.port}{path}"
