"""Every public class, function and method has a NumPy-style docstring, whose example runs."""

import doctest
import inspect
import re
import typing

import numpy as np
import pytest
from interface import NAMESPACES, specimens

import markovsir as ms


def public_objects():
    """Each once, by the name under which it is defined. The classes of results count, exported or not."""
    exported = [getattr(namespace, name) for namespace in NAMESPACES.values() for name in namespace.__all__]
    kinds = [type(specimen) for specimen in specimens().values()]
    members = [
        inspect.getattr_static(kind, name)
        for kind in kinds
        for name in dir(kind)
        if not name.startswith("_") or name == "__call__"
    ]
    functions = [getattr(each, "fget", None) or getattr(each, "func", each) for each in members]
    return {
        f"{each.__module__}.{each.__qualname__}".removeprefix("markovsir."): each
        for each in [*exported, *kinds, *functions]
        if (inspect.isclass(each) or inspect.isfunction(each)) and each.__module__.startswith("markovsir")
    }, {id(function) for function, member in zip(functions, members, strict=True) if function is not member}


def sections(documented):
    """The text under each heading, with the summary under the empty one."""
    text = documented.__doc__ if inspect.isclass(documented) else inspect.getdoc(documented)
    summary, *rest = re.split(r"^(\w[\w ]*)\n-+\n", inspect.cleandoc(text or ""), flags=re.MULTILINE)
    return {"": summary} | dict(zip(rest[::2], rest[1::2], strict=True))


def listed(section):
    """The names of its entries."""
    entries = [line.split(" :")[0] for line in section.splitlines() if line and not line[0].isspace()]
    return [name.strip(" *") for entry in entries for name in entry.split(",")]


def arguments(documented):
    """None for a class that users are given and never make."""
    if typing.is_typeddict(documented):
        return list(documented.__annotations__)
    is_model = inspect.isclass(documented) and issubclass(documented, ms.Model) and documented is not ms.Model
    is_model = is_model and documented.__name__ in ms.__all__
    if inspect.isclass(documented) and not is_model and documented not in (ms.Likelihood, ms.Multitype):
        return None
    return [name for name in inspect.signature(documented).parameters if name != "self"]


OBJECTS, PROPERTIES = public_objects()
WITH_EXAMPLES = [name for name, each in OBJECTS.items() if ">>>" in (each.__doc__ or "")]


@pytest.mark.parametrize("name", OBJECTS)
def test_the_sections(name):
    documented = OBJECTS[name]
    found = sections(documented)
    assert found[""].strip()
    if id(documented) in PROPERTIES:
        return
    assert ">>>" in found.get("Examples", "")
    if (expected := arguments(documented)) is not None:
        assert sorted(listed(found.get("Parameters", ""))) == sorted(expected)
    if inspect.isfunction(documented) and inspect.signature(documented).return_annotation is not None:
        assert found.get("Returns", "").strip()


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_example(name, tmp_path, monkeypatch):
    """It starts with no names, so that it also runs when it is pasted."""
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(OBJECTS[name].__doc__, {}, name, None, 0)
    with np.printoptions(precision=8, suppress=False):  # Importing GillesPy2 changes how NumPy prints.
        result = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE).run(test)
    assert not result.failed
