"""The thread that obeys the page and advances the simulation, while anyone is watching."""

import contextlib
import threading
import time
import traceback
from collections.abc import Callable
from typing import Any

from rdsim.base.errors import InputError, RdsimError, collected_warnings
from rdsim.explorer.live import FRAMES_PER_SECOND
from rdsim.explorer.messages import Board, Message
from rdsim.explorer.session import Session

Reply = Callable[[dict[str, Any]], None]

_MOST_WAITING = 1000  # messages
_PANEL_WAIT = 0.1  # seconds between two looks at the panels, while paused
_STOP_WAIT = 3.0  # seconds for a step or a compilation to end, before it is left behind
_MOST_JOINED = 64  # points of a stroke


class Engine:
    def __init__(self, session: Session, board: Board) -> None:
        self._session, self._board = session, board
        self._inbox: list[tuple[Message, Reply]] = []
        self._lock, self._woken, self._is_closed = threading.Lock(), threading.Event(), False
        self._thread = threading.Thread(target=self._run, name="rdsim-explorer", daemon=True)
        self._thread.start()

    def submit(self, message: Message, reply: Reply) -> None:
        with self._lock:
            if self._inbox and self._inbox[-1][1] is reply:
                joined = _joined(self._inbox[-1][0], message)
                if joined:
                    self._inbox.pop()
                    message = joined
            if len(self._inbox) >= _MOST_WAITING:
                raise InputError("message: too many are waiting. Let the model catch up.")
            self._inbox.append((message, reply))
        self.wake()

    @property
    def past(self) -> bytes:
        """The latest frames of a model on a line, one after the other."""
        return b"".join(self._session.panels.record.past)

    def wake(self) -> None:
        self._woken.set()

    def close(self) -> None:
        self._is_closed = True
        self.wake()
        self._session.panels.close()
        self._thread.join(_STOP_WAIT)

    def _run(self) -> None:
        session, due = self._session, 0.0
        with contextlib.closing(session):
            while not self._is_closed:
                self._woken.clear()
                with self._lock:
                    messages, self._inbox = self._inbox, []
                replies = [(reply, self._obey(message)) for message, reply in messages]
                now = time.monotonic()
                is_running = session.is_playing and self._board.is_watched
                is_due = is_running and (now >= due or bool(messages))
                if is_due:
                    due = min(max(due, now - 1 / FRAMES_PER_SECOND), now) + 1 / FRAMES_PER_SECOND
                    self._guarded(session.advance)
                if is_due or messages:
                    self._guarded(session.show)
                for reply, answer in replies:
                    reply(answer)
                wait = None
                if self._board.is_watched:
                    self._guarded(session.panels.refresh)
                    wait = _PANEL_WAIT if session.panels.is_behind else None
                    wait = max(due - time.monotonic(), 0) if session.is_playing else wait
                self._woken.wait(wait)

    def _obey(self, message: Message) -> dict[str, Any]:
        number = message.get("id")
        number = number if type(number) is int else 0
        answer: dict[str, Any] = {"id": number, "to": message["type"][:20]}
        try:
            with collected_warnings():
                result = self._session.obey(message)
            answer |= result if isinstance(result, dict) else {"notice": result}
        except (RdsimError, OSError) as error:
            answer["refusal"] = str(error)
        except Exception as error:  # a fault of rdsim's must not cost the user the state
            traceback.print_exc()
            answer["refusal"] = f"rdsim failed at this ({error!r}). Nothing has changed."
        self._session.answered = number
        return answer

    def _guarded(self, action: Callable[[], None]) -> None:
        try:
            with collected_warnings():
                action()
        except Exception as error:
            traceback.print_exc()
            self._session.fail(f"rdsim failed ({error!r}).")


def _joined(earlier: Message, later: Message) -> Message | None:
    """Return one message that does the work of two, so that a drag never builds up a queue."""
    kind = later["type"]
    if kind != earlier["type"]:
        return None
    if kind in ("speed", "slice"):
        return later
    if kind == "parameters" and all(isinstance(m.get("values"), dict) for m in (earlier, later)):
        is_same = later.get("bySlider") and earlier["values"].keys() == later["values"].keys()
        return later | {"continues": earlier.get("continues")} if is_same else None
    if kind == "paint" and all(isinstance(m.get("points"), list) for m in (earlier, later)):
        points = earlier["points"] + later["points"][1:]
        if later.get("continues") and len(points) <= _MOST_JOINED:
            return earlier | {"points": points, "id": later.get("id")}
    return None
