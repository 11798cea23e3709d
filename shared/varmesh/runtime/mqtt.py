"""The one place that touches aiomqtt: a connection that reconnects and resubscribes.

Everything travels at QoS 0 in a clean session, and what cannot be sent at once is dropped:
a late control message is worth less than none, and the protocol repeats what matters.
"""

import asyncio
import collections
import contextlib
import logging
import math
import random
import re
import secrets
import socket
import threading
from collections.abc import AsyncIterator, Callable, Collection, Iterable
from typing import Any, NoReturn, Self

import aiomqtt
from paho.mqtt.client import Client as PahoClient

from varmesh.errors import VarmeshError
from varmesh.protocol.names import OPERATOR
from varmesh.runtime.address import PASSWORD_VARIABLE, BrokerAddress

_KEEPALIVE_S = 4
_ANSWER_TIMEOUT_S = 5.0
_BACKOFF_S = (0.1, 2.0)
_MAX_UNSENT = 20_000
_BATCH = 100
_REMINDER_EVERY = 15
# paho gives MQTT 3.1.1's return codes 4 and 5 as those of MQTT 5.
_LOGIN_REFUSED = (4, 5, 134, 135)


# It logs each failed connection as a failed disconnection; the real reason is logged here.
_AIOMQTT_LOG = logging.getLogger(f"{__name__}.aiomqtt")
_AIOMQTT_LOG.setLevel(logging.ERROR)


class _Client(aiomqtt.Client):
    def _on_socket_register_write(self, client: PahoClient, userdata: Any, sock: Any) -> None:
        """Try the socket before waiting for it, and only if it is still the open one.

        aiomqtt always waits, which costs two system calls a message and fails on a closed socket.
        """

        def write() -> None:
            if sock.fileno() < 0:
                return
            try:
                client.loop_write()
            except Exception as error:
                if not self._disconnected.done():
                    self._disconnected.set_exception(error)
                return
            if client.want_write() and sock.fileno() >= 0:
                self._loop.add_writer(sock.fileno(), write)

        if threading.current_thread() is self._loop_thread:
            self._loop.call_soon(write)
        else:
            self._loop.call_soon_threadsafe(write)

    async def __aenter__(self) -> Self:
        self._loop_thread, self._unwritten = threading.current_thread(), 0
        return await super().__aenter__()

    def hand_over_to(self, take: Callable[[str, bytes], None]) -> None:
        """Queue nothing, so that a slow service pushes back on its socket instead of growing."""
        self._client.on_message = lambda _, __, each: take(each.topic, bytes(each.payload))

    def offer(self, topic: str, payload: bytes) -> bool:
        """Publish without waiting. False if too many are yet to be written."""
        self._unwritten = self._unwritten + 1 if self._client.want_write() else 1
        if taken := self._unwritten <= _BATCH:
            self._client.publish(topic, payload)
        return taken

    async def publish_all(self, messages: Iterable[tuple[str, bytes]]) -> None:
        """Waits only for the last one to be written."""
        *earlier, (topic, payload) = messages
        for message in earlier:
            self._client.publish(*message)
        await self.publish(topic, payload)


class Connection:
    def __init__(
        self,
        broker: BrokerAddress,
        on_payload: Callable[[str, bytes], None],
        log: logging.Logger,
        on_connected: Callable[[], None] = lambda: None,
    ) -> None:
        self.keepalive_s, self._on_connected = _KEEPALIVE_S, on_connected
        self._broker = broker
        self._access = _access(broker)
        self._on_payload = on_payload
        self._log = log
        self._wanted: frozenset[str] = frozenset()
        self._unsent: collections.deque[tuple[str, bytes]] = collections.deque(maxlen=_MAX_UNSENT)
        self._work, self._resubscribe = asyncio.Event(), asyncio.Event()
        self._client: _Client | None = None
        self._overflows = 0
        self.connected = asyncio.Event()

    def subscribe_to(self, patterns: frozenset[str]) -> None:
        """Replace the subscriptions."""
        self._wanted = patterns
        self._resubscribe.set()

    def publish(self, topic: str, payload: bytes) -> None:
        if not (self._client and self.connected.is_set()):
            return
        topic = f"{self._broker.prefix}/{topic}"
        if not self._unsent and self._client.offer(topic, payload):
            return
        if len(self._unsent) == _MAX_UNSENT:
            self._overflows += 1
            if self._overflows.bit_count() == 1:
                self._log.warning("the broker reads too slowly: %d dropped", self._overflows)
        self._unsent.append((topic, payload))
        self._work.set()

    async def run(self) -> NoReturn:
        failures = 0
        while True:
            try:
                async with _session(
                    self._broker, self._access, self._on_payload, self.keepalive_s
                ) as client:
                    self._log.log(
                        logging.INFO if failures else logging.DEBUG, "connected to %s", self._broker
                    )
                    self._client, failures = client, 0
                    self._on_connected()
                    async with asyncio.TaskGroup() as tasks:
                        tasks.create_task(self._keep_subscribed(client))
                        tasks.create_task(self._send(client))
                        await anext(client.messages)  # Raises when the connection ends.
            except* (aiomqtt.MqttError, OSError) as errors:
                if failures % _REMINDER_EVERY == 0:
                    reason = _reason(errors.exceptions[0], self._broker)
                    self._log.warning("no connection to %s: %s; retrying", self._broker, reason)
            # A task group drops a cancellation that comes together with an error.
            if (task := asyncio.current_task()) and task.cancelling():
                raise asyncio.CancelledError
            self.connected.clear()
            self._unsent.clear()
            ceiling = min(_BACKOFF_S[1], _BACKOFF_S[0] * 2 ** min(failures, 10))
            failures += 1
            await asyncio.sleep(random.uniform(ceiling / 2, ceiling))

    async def _keep_subscribed(self, client: _Client) -> NoReturn:
        """An answer may wait behind many messages. The keepalive tells if the broker is gone."""
        current: frozenset[str] = frozenset()
        while True:
            self._resubscribe.clear()
            wanted = self._wanted
            if refusal := await _subscribe(client, self._broker, wanted - current):
                self._log.error("%s", refusal)
            if removed := current - wanted:
                await client.unsubscribe([f"{self._broker.prefix}/{each}" for each in removed])
            current = wanted
            self.connected.set()
            await self._resubscribe.wait()

    async def _send(self, client: _Client) -> NoReturn:
        while True:
            await self._work.wait()
            self._work.clear()
            while self._unsent:
                count = min(len(self._unsent), _BATCH)
                await client.publish_all(self._unsent.popleft() for _ in range(count))


async def check_reachable(broker: BrokerAddress, patterns: Collection[str] = ()) -> None:
    """Connect and subscribe once, or raise an error that names the broker and the reason."""
    access = _access(broker.for_service(OPERATOR))
    try:
        async with _session(broker, access, lambda *_: None) as client:
            async with asyncio.timeout(_ANSWER_TIMEOUT_S):
                refusal = await _subscribe(client, broker, patterns)
    except (aiomqtt.MqttError, OSError) as error:
        reason = _reason(error, broker)
        raise VarmeshError(f"cannot reach the broker at {broker}: {reason}") from None
    if refusal:
        raise VarmeshError(refusal)


async def _subscribe(
    client: _Client, broker: BrokerAddress, patterns: Collection[str]
) -> str | None:
    """Says which of them the broker refuses, if any."""
    topics = sorted(f"{broker.prefix}/{pattern}" for pattern in patterns)
    codes = await client.subscribe([(topic, 0) for topic in topics]) if topics else ()
    refused = [t for t, code in zip(topics, codes, strict=False) if getattr(code, "is_failure", 0)]
    if not refused:
        return None
    more = f" and {len(refused) - 1} more" if refused[1:] else ""
    return (
        f"the broker at {broker} refuses the subscription to {refused[0]}{more}; allow it there, "
        "or choose another prefix"
    )


def _access(broker: BrokerAddress) -> dict[str, Any]:
    """aiomqtt's arguments for TLS, the login and WebSockets."""
    access: dict[str, Any] = {"tls_context": broker.tls_context()}
    if user := broker.login.user:
        access |= {"username": user, "password": broker.login.password()}
    if broker.websocket_path:
        access |= {"transport": "websockets", "websocket_path": broker.websocket_path}
    return access


@contextlib.asynccontextmanager
async def _session(
    broker: BrokerAddress,
    access: dict[str, Any],
    on_payload: Callable[[str, bytes], None],
    keepalive_s: int = _KEEPALIVE_S,
) -> AsyncIterator[_Client]:
    client = _Client(
        broker.host,
        broker.port,
        identifier=f"varmesh{secrets.token_hex(8)}",
        protocol=aiomqtt.ProtocolVersion.V311,
        keepalive=keepalive_s,
        logger=_AIOMQTT_LOG,
        # With a finite timeout, aiomqtt can swallow a cancellation.
        timeout=math.inf,
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        **access,
    )
    start = len(broker.prefix) + 1
    client.hand_over_to(lambda topic, payload: on_payload(topic[start:], payload))
    try:
        async with asyncio.timeout(_ANSWER_TIMEOUT_S):
            await client.__aenter__()
        yield client
    finally:
        # Also after a failed start, which would leave the socket open.
        with contextlib.suppress(aiomqtt.MqttError, OSError):
            async with asyncio.timeout(0.5):
                await client.__aexit__(None, None, None)
        # Asking for a message takes delivery of the disconnection, which asyncio would else log.
        with contextlib.suppress(aiomqtt.MqttError, TimeoutError):
            async with asyncio.timeout(0.01):
                await anext(client.messages)


def _reason(error: BaseException, broker: BrokerAddress) -> str:
    cause = error.__cause__ or error
    code, text = getattr(cause, "rc", None), str(cause)
    if isinstance(error, TimeoutError):
        # TLS 1.3 refuses a certificate after the handshake, which aiomqtt reports as silence.
        hint = "does it need TLS, or WebSockets?"
        if broker.has_tls:
            hint = "it may have refused the credential"
            hint = hint if broker.credentials else "does it need --credentials?"
        return f"no MQTT answer within {_ANSWER_TIMEOUT_S:g} s; {hint}"
    if getattr(code, "value", code) in _LOGIN_REFUSED:
        if user := broker.login.user:
            return f"it refuses the user {user!r} or the password"
        return f"it needs a login; give --user, and --password-file or ${PASSWORD_VARIABLE}"
    if "Unspecified error" in text or "connection was lost" in text:
        return "the broker closed the connection"
    if "CERTIFICATE_VERIFY_FAILED" in text and not broker.credentials:
        why = re.sub(r".*verify failed: | \(_ssl.*", "", text)
        return f"its certificate is not trusted ({why}); name its authority with --ca-file"
    if re.search("reset by peer|handshake|WRONG_VERSION|EOF", text):
        return f"{text}; does that port speak {str(broker).partition(':')[0]}?"
    return text
