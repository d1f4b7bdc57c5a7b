"""The two scripts that make a whole paper run at full size, and their tables hold known values."""

import runpy
from pathlib import Path

import matplotlib
import pandas as pd
import pytest

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]


def make(name, figures, folder, monkeypatch):
    monkeypatch.chdir(folder)
    with matplotlib.rc_context({"backend": "agg"}):
        runpy.run_path(Path(__file__).parent.parent / "scenarios" / f"paper_{name}.py")
    out = folder / "outputs" / f"paper-{name}"
    pdfs = [path.read_bytes() for path in out.glob("figure-*.pdf")]
    assert len(pdfs) == figures and all(b"FontFile2" in p and b"Type3" not in p for p in pdfs)
    return (out / "theory.tex").read_text("utf-8"), map(pd.read_csv, sorted(out.glob("table-*")))


def test_the_paper_on_the_allee_model(tmp_path, monkeypatch):
    tex, (points, amplitudes, patterns) = make("allee", 7, tmp_path, monkeypatch)
    assert r"\beta m s u^{3}" in tex and "conditions for a Turing instability" in tex
    assert list(points["parameters.s"].dropna()) == pytest.approx([1.664892, 5.386647], abs=1e-6)
    assert amplitudes["g1"][0] == pytest.approx(2.505679, abs=1e-5)
    assert list(patterns["pattern"][:3]) == ["holes", "stripes", "spots"]


def test_the_paper_on_the_delayed_model(tmp_path, monkeypatch):
    tex, (points, runs) = make("delay", 5, tmp_path, monkeypatch)
    assert "Critical delay" in tex
    meeting = points.iloc[-1][["parameters.d21", "parameters.tau"]]
    assert list(meeting) == pytest.approx([4.135426, 4.027629], abs=1e-6)
    assert list(runs["predicted"]) == ["stable", "wave", "wave"]
    assert list(runs["regime"]) == ["steady", "periodic", "periodic"]
