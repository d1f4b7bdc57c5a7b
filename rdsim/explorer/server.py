"""The page's files, and the WebSocket between a page and the engine."""

import asyncio
import contextlib
import functools
import secrets
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from starlette.applications import Starlette
from starlette.datastructures import Headers, MutableHeaders
from starlette.requests import Request
from starlette.responses import FileResponse, JSONResponse, PlainTextResponse, Response
from starlette.routing import Mount, Route, WebSocketRoute
from starlette.types import ASGIApp, Message, Receive, Scope, Send
from starlette.websockets import WebSocket, WebSocketDisconnect

from rdsim.base.errors import InputError
from rdsim.explorer.engine import Engine
from rdsim.explorer.messages import Board, encoded, read_message
from rdsim.model.scenario.loading import builtin_names, load

LOOPBACK = "127.0.0.1"
_POLICY_VIOLATION = 1008

_PAGE = Path(__file__).parent / "page"
_THUMBNAILS = Path(__file__).parent.parent / "pictures" / "thumbnails"
# Not left to the system, since a Windows registry may call a script plain text.
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".png": "image/png"}
_COLOUR_MAPS = ("viridis", "magma", "cividis", "coolwarm", "gray")
_MOST_IN_FLIGHT = 2  # frames that a page has been sent and has not yet drawn
_MOST_ANSWERS = 100  # that wait for a page which does not read


class Guard:
    """Another site cannot guess the token, cannot fake its Origin, and by rebinding its own name
    to the loopback gets only a Host that is refused."""

    def __init__(self, app: ASGIApp, port: int, token: str) -> None:
        self._app, self._token = app, token.encode()
        self._hosts = [f"{name}:{port}" for name in (LOOPBACK, "localhost")]
        sockets = " ".join(f"ws://{host}" for host in self._hosts)
        self._headers = {
            "content-security-policy": (
                "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; "
                f"connect-src 'self' {sockets}; base-uri 'none'; form-action 'none'"
            ),
            "referrer-policy": "same-origin",
            "x-content-type-options": "nosniff",
            "cache-control": "no-store",
        }

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(self._headers)
            await send(message)

        refusal = self._refusal(scope)
        if refusal is None:
            await self._app(scope, receive, send_with_headers)
        elif scope["type"] == "websocket":
            await send({"type": "websocket.close", "code": _POLICY_VIOLATION})
        else:
            await PlainTextResponse(refusal, 403)(scope, receive, send_with_headers)

    def _refusal(self, scope: Scope) -> str | None:
        headers = Headers(scope=scope)
        host = headers.get("host")
        if host not in self._hosts:
            return "Refused: a foreign Host. Use the address that rdsim printed."
        if headers.get("origin", f"http://{host}") != f"http://{host}":
            return "Refused: a foreign Origin. Use the address that rdsim printed."
        given = scope["path"].removeprefix("/").partition("/")[0]
        if not secrets.compare_digest(given.encode(errors="replace"), self._token):
            return "Refused: the token is wrong. Use the whole address that rdsim printed."
        return None


def application(engine: Engine, board: Board, token: str) -> Starlette:
    paths = [*_PAGE.iterdir(), *_THUMBNAILS.iterdir()]
    files = {path.name: path for path in paths if path.suffix in _TYPES}

    async def file(request: Request) -> Response:
        path = files.get(request.path_params.get("name", "index.html"))
        if path is None:
            return Response("There is no such file.", 404, media_type="text/plain")
        return FileResponse(path, media_type=_TYPES[path.suffix])

    async def connect(socket: WebSocket) -> None:
        await _Connection(socket, engine, board).serve()

    routes = [
        Route("/", file),
        Route("/builtins.json", lambda _: JSONResponse(_builtins())),
        Route("/colours.json", lambda _: JSONResponse(_colours())),
        Route("/past", lambda _: Response(engine.past, media_type="application/octet-stream")),
        WebSocketRoute("/socket", connect),
        Route("/{name}", file),
    ]
    return Starlette(routes=[Mount(f"/{token}", routes=routes)])


@functools.cache
def _builtins() -> list[dict[str, str]]:
    return [{"name": name, "description": load(name).description} for name in builtin_names()]


@functools.cache
def _colours() -> dict[str, Any]:
    from rdsim.pictures.colours import colour_map

    levels = np.linspace(0, 1, 256)
    return {name: colour_map(name)(levels, bytes=True).ravel().tolist() for name in _COLOUR_MAPS}


class _Connection:
    def __init__(self, socket: WebSocket, engine: Engine, board: Board) -> None:
        self._socket, self._engine, self._board = socket, engine, board
        self._loop, self._news = asyncio.get_running_loop(), asyncio.Event()
        self._answers: deque[str] = deque(maxlen=_MOST_ANSWERS)
        self._in_flight = 0

    async def serve(self) -> None:
        await self._socket.accept()
        self._board.subscribe(self._wake)
        self._engine.wake()
        sender = asyncio.create_task(self._send())
        try:
            await self._receive(self._answer)
        finally:
            self._board.unsubscribe(self._wake)
            sender.cancel()

    def _wake(self) -> None:
        """Wake the sender, from any thread."""
        with contextlib.suppress(RuntimeError):  # the server has stopped
            self._loop.call_soon_threadsafe(self._news.set)

    def _answer(self, content: dict[str, Any]) -> None:
        self._answers.append(encoded("answer", content))
        self._wake()

    async def _receive(self, reply: Callable[[dict[str, Any]], None]) -> None:
        while (event := await self._socket.receive())["type"] == "websocket.receive":
            try:
                message = read_message(event.get("text"))
                if message["type"] == "drawn":
                    self._in_flight = max(self._in_flight - 1, 0)
                    self._news.set()
                else:
                    self._engine.submit(message, reply)
            except InputError as error:
                reply({"id": None, "to": None, "refusal": str(error)})

    async def _send(self) -> None:
        sent: dict[str, str | bytes] = {}
        with contextlib.suppress(WebSocketDisconnect, RuntimeError, OSError):  # the tab has closed
            while True:
                self._news.clear()
                answers = [self._answers.popleft() for _ in range(len(self._answers))]
                for topic, post in self._board.posts().items():
                    if sent.get(topic) is post:
                        continue
                    if isinstance(post, str):
                        await self._socket.send_text(post)
                    elif self._in_flight < _MOST_IN_FLIGHT:
                        self._in_flight += 1
                        await self._socket.send_bytes(post)
                    else:
                        continue
                    sent[topic] = post
                for answer in answers:
                    await self._socket.send_text(answer)
                await self._news.wait()
