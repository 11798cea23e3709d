"""Topics, relative to the testbed's prefix. Only the sender named in a topic publishes on it."""

from varmesh.names import topic_level

STATE = "plant/state"
BOARD = "testbed/board"
FAULT_COMMAND = "testbed/fault"
ALL_SETPOINTS = "plant/setpoint/+"
ALL_STATUSES = "status/+"


def setpoint(bus: str) -> str:
    return f"plant/setpoint/{topic_level(bus)}"


def measurement(bus: str) -> str:
    return f"plant/measurement/{topic_level(bus)}"


def status(service: str) -> str:
    return f"status/{topic_level(service)}"


def control(sender: str, recipient: str) -> str:
    return f"control/{topic_level(sender)}/{topic_level(recipient)}"


def inbox(recipient: str) -> str:
    return f"control/+/{topic_level(recipient)}"


def matches(pattern: str, topic: str) -> bool:
    """Whether a subscription, with MQTT's `+` wildcard, covers a topic."""
    wanted, levels = pattern.split("/"), topic.split("/")
    return len(wanted) == len(levels) and all(
        want in ("+", level) for want, level in zip(wanted, levels, strict=True)
    )
