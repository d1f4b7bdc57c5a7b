"""The messages between the page and the session, and the board on which they wait."""

import json
import threading
from collections.abc import Callable, Collection
from typing import Any

from rdsim.base.errors import InputError
from rdsim.base.presenting import to_json

MOST_BYTES = 256 * 1024
_LARGEST = 1e300

Message = dict[str, Any]


def read_message(text: str | None) -> Message:
    if text is None:
        raise InputError("message: got binary data. Send JSON text.")
    size = len(text.encode(errors="replace"))
    if size > MOST_BYTES:
        raise InputError(f"message: it has {size} bytes and the limit is {MOST_BYTES}. Send less.")
    try:
        message = json.loads(text)
    except (ValueError, RecursionError):
        message = None
    if not isinstance(message, dict) or not isinstance(message.get("type"), str):
        raise InputError('message: this is no JSON object with a "type". Reload the page.')
    return message


def as_number(value: Any, key: str, low: float = -_LARGEST, high: float = _LARGEST) -> float:
    if type(value) not in (int, float) or not low <= value <= high:
        span = f" from {low:g} to {high:g}" if high < _LARGEST else ""
        least = f" of {low:g} or more" if low > -_LARGEST else ""
        raise InputError(f"{key}: give a finite number{span or least}.")
    return float(value)


def as_index(value: Any, key: str, count: int) -> int:
    if type(value) is not int or not 0 <= value < count:
        raise InputError(f"{key}: give a whole number from 0 to {count - 1}.")
    return value


def as_one_of(value: Any, key: str, allowed: Collection[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise InputError(f"{key}: this is not known. Choose from: {', '.join(allowed)}.")
    return value


def as_string(value: Any, key: str) -> str:
    if not isinstance(value, str):
        raise InputError(f"{key}: give text.")
    return value.encode(errors="replace").decode()  # JSON can hold half a surrogate pair


def as_list(value: Any, key: str, least: int, most: int) -> list[Any]:
    if not isinstance(value, list) or not least <= len(value) <= most:
        raise InputError(f"{key}: give a list of {least} to {most} entries.")
    return value


class Board:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._posts: dict[str, str | bytes] = {}
        self._readers: set[Callable[[], None]] = set()

    @property
    def is_watched(self) -> bool:
        return bool(self._readers)

    def post(self, topic: str, content: dict[str, Any] | bytes) -> None:
        message = content if isinstance(content, bytes) else encoded(topic, content)
        with self._lock:
            if self._posts.get(topic) == message:
                return
            self._posts[topic] = message
            for wake in self._readers:
                wake()

    def posts(self) -> dict[str, str | bytes]:
        """Return the posts in the order in which the topics were first posted."""
        with self._lock:
            return dict(self._posts)

    def subscribe(self, wake: Callable[[], None]) -> None:
        with self._lock:
            self._readers.add(wake)

    def unsubscribe(self, wake: Callable[[], None]) -> None:
        with self._lock:
            self._readers.discard(wake)


def encoded(topic: str, content: dict[str, Any]) -> str:
    """Return strict JSON, in which null stands for what is not finite."""
    message = {"type": topic, **content}
    try:
        return json.dumps(message, allow_nan=False)
    except (TypeError, ValueError):
        return to_json(message)
