"""Messages to bytes and back. Whatever arrives is valid, of an unknown type, or a `BadMessage`."""

import re
import zlib
from collections.abc import Iterable

import pydantic_core
from pydantic import ValidationError

from varmesh.protocol.messages import MESSAGE_TYPES, Message

MAX_PAYLOAD_BYTES = 1 << 20

_CHECKSUM = re.compile(rb',"crc":"([0-9a-f]{8})"\}')
_CHECKSUM_BYTES = 18


class BadMessage(Exception):
    """The sender, or the path from it, is at fault."""


def encode(message: Message) -> bytes:
    """JSON that ends in a checksum, since a corrupted digit would still be valid JSON."""
    return _signed(unsigned(message)[:-1])


def unsigned(message: Message) -> bytes:
    return message.__pydantic_serializer__.to_json(message)


def encode_batch(instance: str, number: int, parts: Iterable[bytes]) -> bytes:
    head = b'{"v":1,"type":"batch","instance":"%s","number":%d' % (instance.encode(), number)
    return _signed(b'%s,"messages":[%s]' % (head, b",".join(parts)))


def decode(topic: str, payload: bytes) -> Message | None:
    """None for a type that this release does not know, which is no fault of its sender."""
    message = _message(_parsed(payload))
    if message and message.topic != topic:
        raise BadMessage("its sender, recipient or bus is not the one in its topic")
    return message


def decode_batch(payload: bytes) -> tuple[str, int, list[Message]]:
    """Its sender's instance, its number, and its messages."""
    match _parsed(payload):
        case {"v": 1, "instance": str(instance), "number": int(number), "messages": [*parts]}:
            return instance, number, [*filter(None, map(_message, parts))]
    raise BadMessage("not a batch of protocol version 1")


def _signed(body: bytes) -> bytes:
    return b'%s,"crc":"%08x"}' % (body, zlib.crc32(body))


def _parsed(payload: bytes) -> object:
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise BadMessage(f"{len(payload)} bytes is over the limit of {MAX_PAYLOAD_BYTES}")
    checksum = _CHECKSUM.fullmatch(payload[-_CHECKSUM_BYTES:])
    if checksum and int(checksum[1], 16) != zlib.crc32(payload[:-_CHECKSUM_BYTES]):
        raise BadMessage("wrong checksum")
    try:
        # Tickets and rounds never recur, and would fill a cache of values.
        return pydantic_core.from_json(payload, allow_inf_nan=False, cache_strings="keys")
    except ValueError as error:
        raise BadMessage(f"not JSON: {error}") from None


def _message(fields: object) -> Message | None:
    if not isinstance(fields, dict) or fields.get("v") != 1:
        raise BadMessage("not a message of protocol version 1")
    if not isinstance(kind := fields.get("type"), str):
        raise BadMessage("it has no type")
    if (model := MESSAGE_TYPES.get(kind)) is None:
        return None
    try:
        return model.model_validate(fields)
    except ValidationError as error:
        first = error.errors()[0]
        raise BadMessage(f"{'.'.join(map(str, first['loc']))}: {first['msg']}") from None
