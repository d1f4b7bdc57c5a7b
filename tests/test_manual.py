"""The manual builds, and its examples and the scripts in scenarios/ run as printed."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest
import yaml
from PIL import Image

import rdsim
from rdsim.model.scenario.loading import builtin_names
from support import shell

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def examples(page):
    return re.findall(
        r"^```(toml|sh|python)\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("error::rdsim.RdsimWarning")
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


def test_every_built_in_has_a_thumbnail():
    """`python docs/scripts/thumbnails.py` draws those that are missing."""
    pictures = list((ROOT / "rdsim/pictures/thumbnails").iterdir())
    assert sorted(path.stem for path in pictures) == sorted(builtin_names())
    assert all(max(Image.open(path).size) == 192 for path in pictures)


def test_the_citation_and_the_install_line_name_this_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))
    assert citation["version"] == rdsim.__version__
    assert f"rdsim-{rdsim.__version__}-py3" in (ROOT / "docs/index.md").read_text("utf-8")


@pytest.mark.slow
def test_the_site_builds_strictly_with_every_built_in_and_every_public_name(tmp_path):
    built = shell(sys.executable, "-m", "mkdocs", "build", "--strict", "-d", tmp_path, cwd=ROOT)
    assert built.returncode == 0, built.stderr
    pages = {path: path.read_text("utf-8") for path in tmp_path.rglob("*.html")}
    gallery, reference = pages[tmp_path / "gallery.html"], pages[tmp_path / "api.html"]
    models = map(rdsim.load, builtin_names())
    assert gallery.count("<math") == sum(
        len(m.species) + len(m.kernels) + len(m.events) for m in models
    )
    for name in builtin_names():
        assert f"rdsim run {name}\n" in re.sub("<[^>]*>", "", gallery)
        assert (tmp_path / f"pictures/thumbnails/{name}.png").exists()
    described = re.findall(r'<h3 id="rdsim[\w.]*\.(\w+)"', reference)
    assert set(rdsim.__all__) <= set(described)
    remote = r'<(?:script|link|img)[^>]*(?:src|href)="(?:https?:)?//'
    assert not [path.name for path, text in pages.items() if re.search(remote, text)]


@pytest.mark.slow
@pytest.mark.parametrize(
    "script",
    [
        "turing_patterns",
        "atlas",
        "invasion",
        "habitats",
        "classics",
        "movement",
        "distance_memory_chance",
    ],
)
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
