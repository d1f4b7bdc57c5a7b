"""Each test talks only to an explorer that it has started itself, on the loopback."""

import contextlib
import json
import struct
import time

import numpy as np
import pytest
from websockets.sync.client import connect

import rdsim

PATIENCE = 120  # seconds, against hangs


def _until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return found


class Client:
    """Speaks to an explorer as its page does."""

    def __init__(self, explorer, stack):
        self.socket = stack.enter_context(
            connect(explorer.url.replace("http", "ws", 1) + "socket", proxy=None, max_size=None)
        )
        self.latest, self.frames, self.draws = {}, 0, True

    def receive(self):
        data = self.socket.recv(PATIENCE)
        if isinstance(data, bytes):
            (length,) = struct.unpack_from("<I", data)
            message = json.loads(data[4 : 4 + length])
            levels = np.frombuffer(data, "<u2", offset=4 + length)
            message["levels"] = levels.reshape(-1, *message["cells"][::-1])
            self.frames += 1
            if self.draws:
                self.socket.send('{"type": "drawn"}')
        else:
            message = json.loads(data)
        self.latest[message["type"]] = message
        return message

    def wait_for(self, topic, condition=bool):
        deadline = time.monotonic() + PATIENCE
        while topic not in self.latest or not condition(self.latest[topic]):
            assert time.monotonic() < deadline, self.latest.get(topic)
            self.receive()
        return self.latest[topic]

    def exchange(self, data):
        self.latest.pop("answer", None)
        self.socket.send(data)
        return self.wait_for("answer")

    def refusal(self, kind, **content):
        return self.exchange(json.dumps({"type": kind, **content})).get("refusal")

    def do(self, kind, **content):
        assert self.refusal(kind, **content) is None
        return self.latest["answer"].get("notice")


@pytest.fixture
def until():
    return _until


@pytest.fixture
def stack():
    with contextlib.ExitStack() as stack:
        yield stack


@pytest.fixture
def start(stack, tmp_path):
    def started(source, **changes):
        scenario = rdsim.load(source, **changes)
        return stack.enter_context(rdsim.explore(scenario, tmp_path / "saves", browser=False))

    return started


@pytest.fixture
def join(stack):
    return lambda explorer: Client(explorer, stack)


@pytest.fixture
def pond():
    """Logistic growth on empty ground, on a grid that is not square."""
    return {
        "name": "pond",
        "species": {"u": {"reaction": "r*u*(1 - u)", "diffusion": "d", "initial": "0"}},
        "parameters": {"r": 1.0, "d": 0.5},
        "domain": {"size": [24, 16], "cells": [48, 32]},
        "time": {"end": 50},
    }


@pytest.fixture
def paused(start, join):
    def at_the_start(source, **changes):
        explorer = start(source, **changes)
        client = join(explorer)
        client.do("pause")
        client.do("reset")
        return explorer, client

    return at_the_start
