"""``explore`` and the running explorer."""

import atexit
import secrets
import socket
import sys
import threading
import webbrowser
from html import escape
from pathlib import Path
from typing import Self

import uvicorn

from rdsim.base.errors import warn
from rdsim.base.files import PathLike
from rdsim.explorer.engine import Engine
from rdsim.explorer.messages import MOST_BYTES, Board
from rdsim.explorer.moment import HISTORY_IS_LOST, Array
from rdsim.explorer.server import LOOPBACK, Guard, application
from rdsim.explorer.session import Session
from rdsim.model.scenario.loading import Source, load
from rdsim.model.scenario.model import Scenario

_TOKEN_BYTES = 24
_UNREAD = 16 * MOST_BYTES  # a message of this size closes the socket instead of being answered
_NOTEBOOK_HEIGHT = 860  # pixels


def explore(source: Source, out: PathLike | None = None, browser: bool | None = None) -> "Explorer":
    """Start a live page for a scenario, and return at once. A notebook shows it in the cell.

    Args:
        source: A built-in name, a path, a dict laid out like a scenario file, or a `Scenario`.
        out: The folder for the scenarios that the page saves; by default outputs/NAME-explored.
        browser: Whether to open the page in a browser; by default only outside a notebook.
    """
    scenario = load(source)
    folder = Path("outputs", f"{scenario.name}-explored") if out is None else Path(out)
    explorer = Explorer(scenario, folder.absolute())
    if "ipykernel" not in sys.modules if browser is None else browser:
        explorer.open_browser()
    return explorer


class Explorer:
    """A page that is being served, until `close`, the end of a `with` block or that of Python.

    Attributes:
        url: The page's address on the loopback, with its secret token.
    """

    def __init__(self, scenario: Scenario, folder: Path) -> None:
        board, token = Board(), secrets.token_urlsafe(_TOKEN_BYTES)
        self._session = Session(scenario, folder, board)
        self._engine = Engine(self._session, board)
        self._listener = socket.create_server((LOOPBACK, 0))
        # Or a small message would wait for the acknowledgement of the one before it.
        self._listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        port = self._listener.getsockname()[1]
        self.url = f"http://{LOOPBACK}:{port}/{token}/"
        settings = uvicorn.Config(
            Guard(application(self._engine, board, token), port, token),
            loop="asyncio",
            ws="websockets-sansio",
            ws_max_size=_UNREAD,
            ws_per_message_deflate=False,
            lifespan="off",
            log_config=None,
            access_log=False,
            proxy_headers=False,
            timeout_graceful_shutdown=1,
        )
        self._server = uvicorn.Server(settings)
        self._thread = threading.Thread(
            target=self._server.run, args=([self._listener],), name="rdsim-server", daemon=True
        )
        self._thread.start()
        atexit.register(self.close)

    @property
    def time(self) -> float:
        """The time of the present state."""
        return self._session.live.moment.time

    @property
    def state(self) -> dict[str, Array]:
        """A copy of each species' field by name, indexed [z, y, x], with NaN outside a mask."""
        moment = self._session.live.moment
        fields = moment.visible().copy()
        fields = fields if moment.model.domain else fields[:, 0]
        return dict(zip(moment.model.species_names, fields, strict=True))

    @property
    def scenario(self) -> Scenario:
        """The scenario with the page's equations, parameters and walls, starting from the present
        state.
        """
        moment = self._session.live.moment
        if moment.model.kind.has_delay:
            warn(HISTORY_IS_LOST)
        return moment.continuation()

    def open_browser(self) -> None:
        """Open the page in the system's browser, if there is one."""
        # A browser in a terminal would not return.
        threading.Thread(target=webbrowser.open, args=(self.url,), daemon=True).start()

    def wait(self) -> None:
        """Block until the explorer is closed, or until Ctrl-C raises `KeyboardInterrupt`."""
        while self._thread.is_alive():
            self._thread.join(0.5)  # on Windows an endless wait cannot be interrupted

    def close(self) -> None:
        """Stop serving and computing. `time`, `state` and `scenario` can still be read."""
        atexit.unregister(self.close)
        self._server.should_exit = True
        self._engine.close()
        self._thread.join()
        self._listener.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"Explorer at {self.url}"

    def _repr_html_(self) -> str:
        return (
            f'<iframe src="{escape(self.url)}" title="rdsim explorer" width="100%" '
            f'height="{_NOTEBOOK_HEIGHT}" style="border: 1px solid #ccc"></iframe>'
        )
