"""Every name that a user can reach says what it is."""

import dataclasses
import inspect
import re

import pytest

import rdsim
import released
from rdsim.api.checks import Convergence, Threshold
from rdsim.studies.convergence import Level
from rdsim.studies.threshold.search import Trial
from support import small_allee


def own_docstring(thing):
    """Not the signature that dataclasses and named tuples write in place of one."""
    text = (thing.__doc__ if inspect.isclass(thing) else inspect.getdoc(thing)) or ""
    return "" if text.startswith(f"{getattr(thing, '__name__', '')}(") else text


def unnamed(names, text):
    return [name for name in names if not re.search(rf"`{name}`|^ *\**{name}\b.*:", text, re.M)]


def undocumented_arguments(function, label):
    text = own_docstring(function)
    arguments = [name for name in inspect.signature(function).parameters if name != "self"]
    return [f"{label}({name})" for name in unnamed(arguments, text)] if text else [label]


def undocumented_members(thing):
    kind = type(thing)
    described = "\n".join(map(own_docstring, kind.__mro__[:-1]))
    yield from [kind.__name__] * (not own_docstring(kind))
    for name in released.public_names(thing):
        member, label = getattr(kind, name, None), f"{kind.__name__}.{name}"
        if inspect.isroutine(member) and callable(member):
            yield from undocumented_arguments(member, label)
        elif hasattr(member, "fget") or hasattr(member, "func"):
            yield from [label] * (not member.__doc__ and bool(unnamed([name], described)))
        elif unnamed([name], described):
            yield label


def results():
    yield from released.results().values()
    with rdsim.Simulation(small_allee()) as simulation:
        yield simulation
    yield rdsim.analyze("logistic").invasions[0]


def test_functions_and_their_arguments_are_described():
    public = {name: getattr(rdsim, name) for name in rdsim.__all__}
    missing = [name for name, thing in public.items() if not own_docstring(thing)]
    for name, thing in public.items():
        missing += undocumented_arguments(thing, name) if inspect.isfunction(thing) else []
    assert missing == []


@pytest.mark.parametrize("kind", [Convergence, Level, Threshold, Trial])
def test_the_results_of_long_studies_are_described(kind):
    """On an empty instance, which spares the study."""
    empty = object.__new__(kind)
    vars(empty).update(dict.fromkeys(field.name for field in dataclasses.fields(kind)))
    assert list(undocumented_members(empty)) == []


def test_results_and_their_members_are_described():
    assert sorted({name for result in results() for name in undocumented_members(result)}) == []
