import http.client
import json
from urllib.parse import urlsplit

import numpy as np
import psutil
import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.sync.client import connect

import rdsim
from rdsim.explorer.editing import from_text
from rdsim.explorer.messages import MOST_BYTES


def get(explorer, path=None, **headers):
    address = urlsplit(explorer.url)
    connection = http.client.HTTPConnection(address.hostname, address.port, timeout=60)
    connection.request("GET", address.path if path is None else path, headers=headers)
    response = connection.getresponse()
    text = response.read().decode(errors="replace")
    connection.close()
    return response.status, text, response.headers


def test_it_listens_on_the_loopback_with_a_port_and_token_of_its_own(start, pond):
    first, second = (urlsplit(start(pond).url) for _ in range(2))
    assert first.port != second.port and first.path != second.path and len(first.path) > 30
    listening = {c.laddr for c in psutil.Process().net_connections() if c.status == "LISTEN"}
    assert {ip for ip, port in listening if port in (first.port, second.port)} == {"127.0.0.1"}


def test_requests_need_the_token_and_our_own_host_and_origin(start, pond):
    explorer = start(pond)
    address = urlsplit(explorer.url)
    status, text, headers = get(explorer)
    assert status == 200 and "<canvas" in text
    assert "default-src 'none'" in headers["content-security-policy"]
    assert get(explorer, Host=f"localhost:{address.port}")[0] == 200
    for path in ("/", "/main.js", address.path[:-2] + "/", "/%C3%A9/"):
        status, text, _ = get(explorer, path)
        assert status == 403 and "token" in text
    for name, value in (
        ("Host", f"elsewhere.invalid:{address.port}"),
        ("Host", "127.0.0.1"),
        ("Origin", "http://elsewhere.invalid"),
        ("Origin", "null"),
        ("Origin", f"http://127.0.0.1:{address.port + 1}"),
    ):
        status, text, _ = get(explorer, **{name: value})
        assert status == 403 and f"foreign {name}" in text
    for name in ("../server.py", "..%2Fserver.py", "tsconfig.json"):
        assert get(explorer, address.path + name)[0] == 404


def test_the_socket_is_guarded_too(start, pond):
    address = urlsplit(start(pond).url)
    own = f"ws://{address.netloc}{address.path}socket"
    for url, origin in (
        (own, "http://elsewhere.invalid"),
        (f"ws://{address.netloc}/x/socket", None),
    ):
        with pytest.raises(InvalidStatus, match="403"), connect(url, origin=origin, proxy=None):
            pass
    with connect(own, origin=f"http://{address.netloc}", proxy=None) as socket:
        assert socket.recv(60)


def test_bad_messages_are_refused_and_change_nothing(paused, pond, capfd):
    explorer, client = paused(pond)
    before = explorer.scenario.to_toml()
    for data in ("{", "[]", '{"type": 1}', "[" * 100_000, b"binary"):
        assert client.exchange(data)["refusal"].startswith("message:")
    stroke = {"mode": "add", "species": "u", "value": 1, "radius": 0.1, "points": [[0.5, 0.5]]}
    for kind, content, said in (
        ("close", {}, "type:"),
        ("parameters", {"values": {"domain.mask": 1}}, "Choose from: r, d"),
        ("parameters", {"values": {"r": {"file": "secret.npy"}}}, "finite number"),
        ("parameters", {"values": {"r": float("nan")}}, "finite number"),
        ("parameters", {"values": {"d": -1}}, "negative diffusivity"),
        ("formulas", {"formulas": {"species.u.initial.file": "secret.npy"}}, "not known"),
        ("formulas", {"formulas": {"species.u.initial": {"file": "secret.npy"}}}, "give text"),
        ("formulas", {"formulas": {"species.u.reaction": "open('x')"}}, "species.u.reaction:"),
        ("formulas", {"formulas": {"species.u.reaction": "u+" * 3000}}, "limit is 5000"),
        ("builtin", {"name": "../builtin/allee.toml"}, "not known"),
        ("scenario", {"text": "a = \ud800"}, "scenario, line 1"),
        ("scenario", {"text": 'extends = "allee"\ndomain.cells = 4096'}, "at most 262144"),
        ("paint", stroke | {"value": -1}, "zero or more"),
        ("paint", stroke | {"points": [[0.5, 0.5]] * 65}, "1 to 64"),
        ("paint", stroke | {"mode": "wall", "radius": 1}, "no habitat"),
        ("speed", {"value": 1e9}, "speed:"),
        ("slice", {"axis": 3, "position": 0}, "axis:"),
    ):
        assert said in client.refusal(kind, **content)
    assert explorer.scenario.to_toml() == before
    assert "Traceback" not in capfd.readouterr().err


def test_message_size_is_capped(start, join, pond):
    explorer = start(pond)
    client = join(explorer)
    assert f"limit is {MOST_BYTES}" in client.refusal("scenario", text="#" * MOST_BYTES)
    with pytest.raises(ConnectionClosed):
        client.exchange(json.dumps({"type": "scenario", "text": "#" * 17 * MOST_BYTES}))
    join(explorer).do("pause")


def test_grid_size_is_capped_at_the_start(start, pond):
    with pytest.raises(rdsim.InputError, match=r"domain.cells.*at most 262144.*rdsim run"):
        start(pond, **{"domain.cells": [1024, 1024]})


def test_the_page_names_no_file_beyond_those_that_the_scenario_had(pond, tmp_path):
    for name in ("own", "secret"):
        np.save(tmp_path / f"{name}.npy", np.ones((32, 48)))
    (tmp_path / "other.toml").write_text('extends = "allee"')
    fields = {"r": {"file": tmp_path / "own.npy"}, "d": np.ones((32, 48))}
    first = rdsim.load(pond, **fields)
    assert from_text(first.to_toml(), first).table == first.table
    secret = (tmp_path / "secret.npy").as_posix()
    for text in (
        first.to_toml().replace("own.npy", "secret.npy"),
        first.to_toml().replace('own.npy"', 'own.npy"\nvariable = "../secret"'),
        f'extends = "{(tmp_path / "other.toml").as_posix()}"',
        f'extends = "allee"\ndomain.mask.file = "{secret}"',
        f'extends = "allee"\nparameters.file.file = "{secret}"',
        f'extends = "allee"\nspecies.u.boundary.left.value.file = "{secret}"',
    ):
        with pytest.raises(rdsim.InputError, match="can name no file"):
            from_text(text, first)


def test_the_page_chooses_no_place_to_write(start, join, pond, tmp_path):
    explorer = start(pond)
    client = join(explorer)
    client.do("scenario", text=rdsim.load(pond, name="elsewhere").to_toml())
    for _ in range(2):
        client.do("save", path=str(tmp_path / "elsewhere"))
    written = {path.relative_to(tmp_path).as_posix() for path in tmp_path.rglob("*.toml")}
    assert written == {"saves/saved-1/scenario.toml", "saves/saved-2/scenario.toml"}
