"""The verdict on a run with noise, which keeps even damped waves alive."""

from rdsim.studies.runs.case import YOUNG, Case
from rdsim.studies.runs.outcome import Verdict
from rdsim.studies.runs.pattern_verdict import judge_pattern


def judge_noisy(case: Case) -> Verdict:
    findings, spectra = case.findings, case.findings.noise
    assert spectra is not None
    if case.unstable:
        if case.growth * findings.frames.elapsed[-1] < YOUNG or case.patterned is None:
            return case.untested("too-early", ", but no wave has yet outgrown the noise.")
        verdict = judge_pattern(case)
        if verdict.agrees is False:
            return case.untested("noisy", ", but the waves that lead may be the noise's own.")
        return verdict
    if spectra["agrees"] is None:
        return case.untested("noisy", f". {spectra['text']}")
    if not spectra["agrees"] and not case.disturbance.is_linear(-1, abs(case.growth)):
        return case.untested("noisy", f", but the noise is too strong for that. {spectra['text']}")
    if not spectra["agrees"]:
        text = f"Theory and simulation disagree. {case.said}. {spectra['text']}"
        return Verdict("wrong-spectrum", False, text)
    predicted = findings.theory.noise
    has_peak = predicted is not None and any(predicted.peaks.values())
    effect = "keeps a pattern alive" if has_peak else "makes it fluctuate"
    text = f"Theory and simulation agree. {case.said}, and the noise {effect}. {spectra['text']}"
    return Verdict("noise-driven" if has_peak else "fluctuating", True, text)
