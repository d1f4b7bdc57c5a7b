"""The examples in the manual and the scripts in scenarios/ run as printed."""

import re
import runpy
import shlex
from pathlib import Path

import pytest

import rdsim

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(
        r"^```(toml|sh|python)\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL
    )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page)], ids=lambda page: page.name
)
def test_the_examples_run(page, cli):
    names = {}
    for language, text in examples(page):
        if language == "toml":
            Path(text.split()[1]).write_text(text, "utf-8")
        elif language == "python":
            exec(text, names)
        for line in re.findall(r"^rdsim (.*)", text, re.MULTILINE) if language == "sh" else ():
            outcome = cli(*shlex.split(line, comments=True))
            assert outcome.status == 0 and "warning" not in outcome.err, (line, outcome.err)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles
            ]


def test_every_public_name_is_in_the_manual():
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    assert all(
        getattr(rdsim, name) and re.search(rf"[`.]{name}\b", manual) for name in rdsim.__all__
    )


@pytest.mark.parametrize("script", ["turing_patterns", "atlas", "invasion", "habitats", "classics"])
def test_the_scripts_run(script, tmp_path, monkeypatch):
    """For a hundredth of their time, since the full runs are tested elsewhere."""

    def shortened(function):
        def call(source, *arguments, **options):
            end = rdsim.load(source).time.end / 100
            return function(
                rdsim.load(source, **{"time.end": end, "time.frames": 2}), *arguments, **options
            )

        return call

    monkeypatch.chdir(tmp_path)
    for name in ("simulate", "sweep"):
        monkeypatch.setattr(rdsim, name, shortened(getattr(rdsim, name)), raising=False)
    runpy.run_path(ROOT / "scenarios" / f"{script}.py")
    assert list(tmp_path.glob("outputs/*/report.html"))
