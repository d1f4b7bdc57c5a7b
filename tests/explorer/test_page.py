"""The page in Chromium."""

import json
import re
import shlex
import signal
import subprocess
import sys
import time
from urllib.parse import urlsplit

import numpy as np
import psutil
import pytest
from numpy.testing import assert_array_equal
from PIL import Image

import rdsim
from rdsim.model.scenario.loading import builtin_names
from support import RDSIM, shell, tool

pytestmark = pytest.mark.slow

MARKUP = "<img src=x onerror=\"document.title='run'\"><b>bold</b>"
REACTION = 'textarea[name="species.u.reaction"]'
# Notes the texts that each canvas shows, and any that reaches beyond its edge.
RECORD_LABELS = """
    window.cutOff = [];
    const pen = CanvasRenderingContext2D.prototype, { fillText, setTransform } = pen;
    pen.setTransform = function (...matrix) {
        this.canvas.labels = [];
        setTransform.apply(this, matrix);
    };
    pen.fillText = function (text, x, y, most = Infinity) {
        const width = Math.min(this.measureText(text).width, most);
        const left = x - width * ({ right: 1, center: 0.5 }[this.textAlign] ?? 0);
        const room = this.canvas.clientWidth;
        if (room && (left < -1 || left + width > room + 1)) cutOff.push(text);
        this.canvas.labels.push(text);
        fillText.apply(this, arguments);
    };"""


@pytest.fixture(scope="module")
def chromium():
    from playwright.sync_api import sync_playwright

    program = tool("chromium", "chromium-browser", "google-chrome")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture
def expect():
    from playwright.sync_api import expect

    expect.set_options(timeout=120_000)
    return expect


@pytest.fixture
def visit(chromium):
    """Afterwards it checks that no page had an error, or asked for anything from elsewhere."""
    contexts, errors, strays = [], [], []

    def opened(url, width=1280, height=720, **options):
        contexts.append(
            chromium.new_context(viewport={"width": width, "height": height}, **options)
        )
        page = contexts[-1].new_page()
        page.set_default_timeout(120_000)
        page.on("pageerror", lambda error: errors.append(str(error)))
        page.on("request", lambda request: url in request.url or strays.append(request.url))
        page.add_init_script(RECORD_LABELS)
        page.goto(url)
        page.wait_for_selector("#field[data-time]")
        return page

    yield opened
    for context in contexts:
        context.close()
    assert not errors and not strays


def middle(page):
    area = page.locator("#field").bounding_box()
    return area["x"] + area["width"] / 2, area["y"] + area["height"] / 2


def pause(page):
    page.click("#play")
    page.wait_for_selector("#play:text-is('Play')")


def labels(page, canvas):
    return page.evaluate(f"document.getElementById('{canvas}').labels ?? []")


def box(key):
    return f'textarea[name="{key}"]'


def open_builtin(page, name):
    page.click("#models")
    page.click(f"button[name={name}]")
    page.wait_for_selector(f"#name:text-is('{name}')")


def picture(page):
    with page.expect_download() as download:
        page.click("#picture")
    return np.array(Image.open(download.value.path()).convert("RGB")).astype(int)


def test_a_slider_crosses_the_turing_onset_and_a_pattern_follows(start, visit, expect):
    explorer = start("allee", l=6, d1=0.03, **{"domain.cells": 64})
    page = visit(explorer.url)
    expect(page.locator("#band")).to_have_text("no wave grows")
    page.locator("#speed").fill("3")
    expect(page.locator("#kind")).to_have_text("uniform")
    page.locator("#slider-d1").fill("0.015")
    low, high = rdsim.analyze("allee").band
    expect(page.locator("#band")).to_have_text(f"Turing: {low:.3g} < k² < {high:.3g}")
    expect(page.locator("#box-d1")).to_have_value("0.015")
    expect(page.locator("#kind")).to_have_text(re.compile("stripes|spots|holes"))
    expect(page.locator("#verdict-text")).to_contain_text("Theory and simulation agree")
    assert low < rdsim.measure(explorer.state["u"], 6 * np.pi).k2_peak < high
    red, green, blue = np.moveaxis(picture(page), 2, 0)
    assert ((green > blue + 60).mean() > 0.05) and ((blue > red + 20).mean() > 0.05)


@pytest.mark.parametrize("hand", ["mouse", "finger", "keyboard"])
def test_a_painted_release_spreads(start, visit, pond, until, hand):
    explorer = start(pond)
    page = visit(explorer.url, *((390, 800) if hand == "finger" else ()), has_touch=True)
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    pause(page)
    x, y = middle(page)
    if hand == "mouse":
        page.mouse.move(x, y - 100)
        page.mouse.down()
        page.mouse.move(x, y - 60, steps=4)
        page.mouse.up()
    elif hand == "finger":
        page.touchscreen.tap(x, y - 60)
    else:
        page.focus("#field")
        for key in ["ArrowUp"] * 10 + ["Enter"]:
            page.keyboard.press(key)
    until(lambda: explorer.state["u"].any())
    u = explorer.state["u"]
    assert u[16:, 20:28].max() == 1 and not u[:12].any() and (u > 0.5).mean() < 0.05
    page.locator("#speed").fill("2")
    page.keyboard.press("Space")
    until(lambda: (explorer.state["u"] > 0.5).mean() > 0.9)


def test_an_equation_is_edited_wrongly_and_rightly(start, visit, pond, until, expect):
    explorer = start(pond, **{"species.u.initial": "0.5"})
    page = visit(explorer.url)
    page.click("#editor > summary")
    page.fill(REACTION, "r*u*(1 - u/cap)")
    page.press(REACTION, "Enter")
    expect(page.locator(f"{REACTION} + .mistake mark")).to_have_text("cap")
    then = explorer.time
    until(lambda: explorer.time > then)
    assert explorer.scenario.table["species"]["u"]["reaction"] == "r*u*(1 - u)"
    page.fill("#addition", "cap = 3")
    page.press("#addition", "Enter")
    expect(page.locator("#equations mfrac mi:text-is('cap')")).to_be_visible()
    expect(page.locator(".mistake")).to_have_count(0)
    expect(page.locator("#box-cap")).to_have_value("3")
    until(lambda: abs(explorer.state["u"] - 3).max() < 0.01)


def test_boxes_sliders_and_the_scenario_are_one_model_with_one_history(
    start, visit, pond, until, expect
):
    explorer = start(pond)
    page = visit(explorer.url)
    whole = page.locator("#scenario")
    page.click("#editor > summary")
    page.click("#whole > summary")
    expect(whole).to_have_value(re.compile("end = 50"))
    whole.fill(whole.input_value().replace("end = 50", "end = 70  # days"))
    page.fill(REACTION, "r*u*(2 - u)")
    page.press(REACTION, "Enter")
    page.fill(box("description"), "a draft")
    page.locator("#slider-d").fill("0.25")
    expect(whole).to_have_value(re.compile(r"\(2 - u\).*d = 0.25.*70  # days", re.DOTALL))
    page.click("#scenario-form button")
    expect(page.locator(box("time.end"))).to_have_value("70")
    expect(page.locator(box("description"))).to_have_value("a draft")
    assert explorer.scenario.parameters["d"] == 0.25 and "(2 - u)" in explorer.scenario.to_toml()

    page.select_option("#mode", "wall")
    x, y = middle(page)
    page.mouse.move(x, page.locator("#field").bounding_box()["y"] + 2)  # above the habitat
    page.mouse.down()
    page.mouse.move(x, y, steps=3)
    page.mouse.up()
    until(lambda: np.isnan(explorer.state["u"][17:, 24]).all())

    text = whole.input_value()
    whole.fill(text + "\n" * 60 + "[solver]\ntolerence = 1")
    page.evaluate("document.getElementById('scenario').scrollTop = 0")
    page.click("#scenario-form button")
    expect(page.locator(".mistake")).to_contain_text(f"line {text.count(chr(10)) + 62}")
    expect(page.locator(".mistake")).to_be_in_viewport()
    assert whole.evaluate("area => area.scrollTop > area.clientHeight")
    open_builtin(page, "allee-invasion")
    expect(page.locator(".mistake, .draft")).to_have_count(0)
    page.keyboard.press("Control+z")
    expect(whole).to_have_value(re.compile("# days.*tolerence", re.DOTALL))
    assert np.isnan(explorer.state["u"][17:, 24]).all()
    page.click("#undo")
    until(lambda: not np.isnan(explorer.state["u"]).any())
    page.keyboard.press("Control+Shift+Z")
    until(lambda: np.isnan(explorer.state["u"]).any())

    page.click("#reset")
    page.keyboard.press("Space")
    expect(page.locator("#play")).to_have_text("Play")
    for typed, end in (("100", "200"), ("0.015", "0.03")):
        page.fill("#box-d", typed)
        page.press("#box-d", "Enter")
        expect(page.locator("#slider-d")).to_have_attribute("max", end)


def test_a_model_is_begun_from_nothing_and_shows_its_period(start, visit, pond, expect):
    page = visit(start(pond).url)
    page.click("#models")
    page.fill("#new-name", "cycle")
    page.fill("#new-names", "H")
    page.select_option("#new-space", "well-mixed")
    page.click("#begin")
    page.fill(box("species.H.reaction"), "H*(a - L)")
    page.fill(box("species.H.initial"), "1.1")
    page.fill("#new-species", "L")
    page.fill("#addition", "a = 1, b = 4")
    page.press("#addition", "Enter")
    page.fill(box("species.L.reaction"), "b*L*(H - 1)")
    page.fill(box("species.L.initial"), "1")
    page.fill("#addition", "b = 2")
    page.press("#addition", "Enter")
    expect(page.locator("#addition + .mistake")).to_contain_text("exists already")
    page.fill("#addition", "")
    page.press("#addition", "Enter")
    expect(page.locator("#parameters #box-b")).to_have_value("4")
    page.click("#play")
    expect(page.locator("#measures")).to_contain_text("period 3.14")
    with page.expect_download() as download:
        page.click("#picture")
    assert download.value.suggested_filename == "cycle.png"


def test_a_reload_finds_the_scales_the_choices_and_the_past(start, visit, pond, until, expect):
    pond["species"]["u"] |= {"reaction": "u*(1 - u/40)*(u/10 - 1)", "initial": "5"}
    pond["species"]["w"] = {"reaction": "-w", "diffusion": 1, "initial": "1"}
    explorer = start(pond, **{"domain.size": [24], "domain.cells": [48]})
    page = visit(explorer.url)
    page.select_option("#shown", label="w")
    page.select_option("#colours", "gray")
    page.select_option("#mode", "set")
    page.locator("#speed").fill("3")
    until(lambda: explorer.time > 30)
    pause(page)
    page.reload()
    expect(page.locator("#colours")).to_have_value("gray")
    expect(page.locator("#species")).to_have_value("w")
    expect(page.locator("#mode")).to_have_value("set")
    until(lambda: {"w", "10", "20", "30"} <= set(labels(page, "field")))  # times in the past
    page.select_option("#species", "u")
    expect(page.locator("#value")).to_have_value("40")
    until(lambda: "u" in labels(page, "field") and "40" in labels(page, "plane"))
    assert explorer.state["u"].max() < 1e-6 and (picture(page).max(axis=2) < 30).mean() > 0.2

    page.select_option("#mode", "add")
    page.fill("#value", "1")
    page.focus("#field")
    page.keyboard.down("Shift")
    for _ in range(6):
        page.keyboard.press("ArrowRight")
    page.keyboard.up("Shift")
    until(lambda: explorer.state["u"][31] > 0.99)
    assert explorer.state["u"].max() == pytest.approx(1)


@pytest.mark.parametrize("width", [1280, 390])
def test_no_number_is_cut_off_and_a_map_keeps_its_proportions(
    start, visit, pond, until, expect, width
):
    pond["species"]["u"] = {"reaction": "0*r", "diffusion": "d", "initial": -3, "signed": True}
    pond["domain"] = {"size": [600, 20], "origin": [512_000, 0], "cells": [120, 4]}
    pond |= {"time": {"start": 1990, "end": 1991}, "observables": {"load": "-4*integral(u)"}}
    page = visit(start(pond, d=2e-5, r=-1.234567e-10).url, width)
    expect(page.locator("#box-d")).to_have_value("2e-5")
    until(lambda: "−20000" in labels(page, "totals"))
    page.select_option("#column", "load")
    until(lambda: "100000" in labels(page, "totals"))
    assert "x from 512000 to 512600, y from 0 to 20" in labels(page, "field")
    until(lambda: any(re.match(r"t = 199\d\.\d", text) for text in labels(page, "field")))
    assert not page.evaluate("cutOff")
    assert page.evaluate("""[...document.querySelectorAll("input[type=number]")]
        .every((box) => box.scrollWidth <= box.clientWidth)""")
    shape = page.evaluate("import('./field.js').then(({ panels }) => panels[0].box)")
    assert shape["width"] / shape["height"] == pytest.approx(30)


def test_a_save_is_continued_from_the_command_line(start, visit, pond, tmp_path, expect):
    explorer = start(pond, **{"species.u.initial": "0.1*(x < 4)"})
    page = visit(explorer.url)
    pause(page)
    page.fill("#box-r", "2")
    page.press("#box-r", "Enter")
    page.select_option("#mode", "wall")
    page.mouse.click(*middle(page))
    page.click("#save")
    expect(page.locator("#notice")).to_contain_text("rdsim run")
    command = shlex.split(page.inner_text("#notice-text").partition("rdsim ")[2])
    done = shell(*RDSIM, *command, "--set", "time.frames=2", "--out", "run", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    run = rdsim.open_run(tmp_path / "run")
    assert np.isnan(explorer.state["u"]).any() and run.scenario.parameters["r"] == 2
    assert_array_equal(run.fields["u"][0], explorer.state["u"])
    assert np.nanmin(run.fields["u"][-1]) > 0.99


def test_the_menu_opens_a_builtin_and_a_recording_is_saved(start, visit, pond, expect, until):
    explorer = start(pond)
    page = visit(explorer.url)
    page.click("#models")
    expect(page.locator("#builtins img")).to_have_count(len(builtin_names()))
    until(lambda: page.evaluate("[...document.images].every(image => image.naturalWidth)"))
    page.click("button[name=allee-invasion]")
    expect(page.locator("#name")).to_have_text("allee-invasion")
    page.click("#record")
    until(lambda: explorer.time > 2)
    size = page.locator("#field").bounding_box()
    page.click("#save")
    expect(page.locator("#notice")).to_contain_text("Saved at")
    assert page.locator("#field").bounding_box() == size
    page.set_viewport_size({"width": 1100, "height": 600})
    then = explorer.time
    until(lambda: explorer.time > then + 2)
    with page.expect_download() as download:
        page.click("#record")
    assert download.value.path().read_bytes().startswith(b"\x1a\x45\xdf\xa3")  # WebM
    page.click("#reset")
    expect(page.locator("#notice")).to_be_hidden()


def test_text_stays_text_and_refusals_are_shown(start, visit, pond, expect):
    words = {"description": MARKUP, "meanings.r": MARKUP, "meanings.u": MARKUP}
    line = {"domain.size": [24], "domain.cells": [48]}
    page = visit(start(pond, **words, **line).url)
    expect(page.locator("#description")).to_have_text(MARKUP)
    page.click("#editor > summary")
    page.click("#whole > summary")
    for text, said in (
        (MARKUP, "<b>bold</b>"),
        ('extends = "allee"\ndomain.mask.file = "secret.png"', "can name no file"),
        ('extends = "allee"\ndomain.cells = 4096', "at most 262144"),
        ("# " + "long " * 60_000, "the limit is 262144"),
    ):
        page.fill("#scenario", text)
        page.click("#scenario-form button")
        expect(page.locator("#scenario + .mistake")).to_contain_text(said)
    assert page.title() == "pond – rdsim" and page.locator("img, b:text-is('bold')").count() == 0


def test_another_page_and_a_wrong_token_are_refused(start, visit, pond):
    explorer, other = start(pond), start(pond)
    # The policy of the other explorer's page would stop the attempt before the guard met it.
    page = visit(other.url, bypass_csp=True)
    attempt = """url => new Promise(done => {
        const socket = new WebSocket(url.replace("http", "ws") + "socket");
        socket.onopen = () => done("open");
        socket.onerror = () => done("refused");
    })"""
    assert page.evaluate(attempt, other.url) == "open"
    assert page.evaluate(attempt, explorer.url) == "refused"
    blank = page.context.new_page()
    assert blank.goto(f"http://{urlsplit(explorer.url).netloc}/guess/").status == 403
    assert blank.request.get(explorer.url, headers={"Host": "elsewhere.invalid"}).status == 403


def test_a_blow_up_offers_the_last_good_state(start, visit, pond, expect):
    explorer = start(pond, **{"species.u.initial": "2"})
    page = visit(explorer.url)
    pause(page)
    page.click("#reset")
    page.fill("#box-r", "-5")
    page.press("#box-r", "Enter")
    page.click("#play")
    expect(page.locator("#failure")).to_be_visible()
    expect(page.locator("#play")).to_have_text("Play")
    page.click("#back")
    expect(page.locator("#failure")).to_be_hidden()
    expect(page.locator("#box-r")).to_have_value("1")
    assert (explorer.state["u"] == 2).all()


def test_a_closed_tab_stops_the_computing_and_a_reload_finds_the_state(start, visit, pond, until):
    explorer = start(pond, **{"species.u.initial": "x < 4"})
    page = visit(explorer.url)
    page.locator("#slider-r").fill("0.25")
    until(lambda: explorer.scenario.parameters["r"] == 0.25)
    page.close()

    def rests():
        then = explorer.time
        time.sleep(1)
        return explorer.time == then

    until(rests)
    stopped = explorer.time
    page = visit(explorer.url)
    pause(page)
    page.reload()
    page.wait_for_selector("#field[data-time]")
    assert float(page.get_attribute("#field", "data-time")) == explorer.time >= stopped > 0
    assert page.input_value("#box-r") == "0.25"


@pytest.mark.skipif(sys.platform == "win32", reason="a child cannot be sent Ctrl-C alone")
@pytest.mark.parametrize(("ending", "status"), [("SIGINT", 0), ("SIGKILL", -9)])
def test_the_command_prints_its_address_and_leaves_no_process(
    visit, pond, tmp_path, until, expect, ending, status
):
    (tmp_path / "pond.toml").write_text(rdsim.load(pond).to_toml())
    command = [*RDSIM, "explore", "pond.toml", "--set", "r=3", "--no-browser", "--json"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*command, "--out", "kept"], cwd=tmp_path, **pipes) as process:
        try:
            page = visit(json.loads(process.stdout.readline())["url"])
            expect(page.locator("#box-r")).to_have_value("3")
            page.click("#save")
            expect(page.locator("#notice")).to_contain_text("kept/saved-1")
            until(lambda: len(psutil.Process(process.pid).children()) == 2)
            children = psutil.Process(process.pid).children(recursive=True)
            process.send_signal(getattr(signal, ending))
            assert process.communicate(timeout=60) == ("", "") and process.returncode == status
        finally:
            process.kill()
    until(lambda: not any(c.is_running() and c.status() != "zombie" for c in children))
    expect(page.locator("#notice")).to_contain_text("has stopped")
    page.click("#dismiss")
    page.click("#save")
    expect(page.locator("#notice:visible")).to_contain_text("That was not done")


def test_a_notebook_shows_the_page_and_hands_the_state_to_a_cell(chromium, pond, tmp_path):
    from jupyter_client.manager import run_kernel

    def result(kernel, code):
        messages = []
        kernel.execute_interactive(code, output_hook=messages.append, timeout=120)
        return next(m["content"]["data"] for m in messages if m["msg_type"] == "execute_result")

    with run_kernel(cwd=tmp_path) as kernel, chromium.new_context() as context:
        cell = result(kernel, f"import rdsim; explorer = rdsim.explore({pond!r}); explorer")
        (tmp_path / "notebook.html").write_text(cell["text/html"])
        page = context.new_page()
        page.set_default_timeout(120_000)
        page.goto((tmp_path / "notebook.html").as_uri())
        page.frame_locator("iframe").locator("#field[data-time]").click()
        page.frame_locator("iframe").locator("#save").click()
        page.frame_locator("iframe").locator("#notice").wait_for()
        assert result(kernel, "bool(explorer.state['u'].any())")["text/plain"] == "True"
