"""Progress and animations in a notebook, as plain HTML that needs no widget package."""

import base64
import contextlib
import functools
import html
import sys
import time
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_SECONDS_BETWEEN_UPDATES = 0.2


class Animation:
    """An animation that plays in a notebook. `gif` holds the bytes of a GIF file."""

    def __init__(self, gif: bytes) -> None:
        self.gif = gif

    def _repr_html_(self) -> str:
        content = base64.b64encode(self.gif).decode()
        return f'<img alt="animation" src="data:image/gif;base64,{content}">'

    def __repr__(self) -> str:
        return "<An animation that plays in a notebook. For a file, call animate('name.gif').>"


def with_progress(function: Callable[Arguments, Result], unit: str) -> Callable[Arguments, Result]:
    """Return the function, showing a bar in a notebook unless the caller gives its own
    ``progress``.

    It must take the keyword ``progress(done, total)``. The bar reads "<unit> 3 of 10".
    """

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        if options.get("progress") is not None or not _in_notebook():
            return function(*arguments, **options)
        with _progress_bar(unit) as report:
            options["progress"] = report
            return function(*arguments, **options)

    return call


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")  # a kernel has imported it; nobody else should pay for it
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


@contextlib.contextmanager
def _progress_bar(unit: str) -> Iterator[Callable[[float, float], None]]:
    """Show a bar once the call has taken a while, so that a loop of quick calls shows nothing."""
    from IPython.display import DisplayHandle

    handle, shown, last_update = DisplayHandle(), False, time.monotonic()

    def report(done: float, total: float) -> None:
        nonlocal shown, last_update
        if time.monotonic() - last_update < _SECONDS_BETWEEN_UPDATES:
            return
        text = f"{unit} {done:.6g} of {total:.6g}"
        bar = f'<progress value="{done:g}" max="{total:g}"></progress> {html.escape(text)}'
        show = handle.update if shown else handle.display
        show({"text/html": bar, "text/plain": text}, raw=True)
        shown, last_update = True, time.monotonic()

    try:
        yield report
    finally:
        if shown:
            handle.update({"text/html": "", "text/plain": ""}, raw=True)
