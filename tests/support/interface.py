"""The public interface as the package has it now, in the notation of public_interface.txt."""

import functools
import inspect
import math
import tempfile
import typing
from collections.abc import Sequence
from pathlib import Path

import click
import pandas as pd

import markovsir as ms
from markovsir import approximations
from markovsir.cli import commands

NAMESPACES = {
    "ms": ms,
    "ms.closed_forms": ms.closed_forms,
    "ms.approximations": ms.approximations,
    "ms.testing": ms.testing,
}
#: What a result does with Python's own syntax: len(x), x[k], `k in x`, `for k in x`, `if x` and x(...).
PROTOCOLS = ("__len__", "__getitem__", "__contains__", "__iter__", "__bool__", "__call__")


@functools.cache
def specimens():
    """One of each kind of object that a user can get."""
    sir, si, sis = ms.SIR(3, beta=2), ms.SI(3), ms.SIS(3, beta=2)
    seir, reed_frost = ms.SEIR(3, beta=2, sigma=1), ms.ReedFrost(3, p=0.5)
    declared = ms.Compartmental({"S": 2, "I": 1}, {"S -> I": "S*I"})
    endless = ms.TuckwellWilliams(3, p=0.5, contacts=1, infectious_period=math.inf)
    chains = pd.DataFrame({"susceptible": 2, "chain": ["1", "1-1", "1-2"]})
    failure = ms.validate(sir, final_size=sir.simulate(50, rng=1).final_size - 1)
    return {
        "SIR": sir,
        "SEIR": seir,
        "SI": si,
        "SIS": sis,
        "Compartmental": declared,
        "TuckwellWilliams": endless,
        "ReedFrost": reed_frost,
        "Greenwood": ms.Greenwood(3, p=0.5),
        "SteppedSIR": ms.SteppedSIR(3, beta=1, dt=0.1),
        "model.on_graph()": sir.on_graph([(0, 1), (1, 2)]),
        "Multitype": ms.Multitype(2, 1, beta=1),
        "Observation": ms.Observation({"ill": "I"}),
        "model.states": sir.states,
        "model.states, of a declared model": declared.states,
        "CountLaw": sir.final_size(),
        "QuasiStationaryLaw": sis.quasi_stationary(digits=20),
        "TimeLaw": sir.duration(),
        "TimeLaw, outside floats": sir.duration(exact=True),
        "StepLaw": endless.duration(),
        "Transient": sir.transient(1),
        "Accuracy": sir.final_size().accuracy(),
        "Runs": sir.simulate(1),
        "Runs, of a Multitype": ms.Multitype(2, 1, beta=1).simulate(1),
        "Equations": sir.equations(),
        "Deterministic": sir.deterministic(),
        "Deterministic, with stages": seir.deterministic(),
        "Deterministic, of a declared model": declared.deterministic(),
        "Deterministic.solve()": sir.deterministic().solve(1),
        "ms.approximations.logistic()": approximations.logistic(endless, 1),
        "ms.approximations.binomial()": approximations.binomial(si, 1),
        "ms.approximations.binomial_duration()": approximations.binomial_duration(si),
        "ms.approximations.gani_swift_duration()": approximations.gani_swift_duration(si),
        "ms.approximations.kendall_duration()": approximations.kendall_duration(si),
        "ms.approximations.diffusion()": approximations.diffusion(endless, 1),
        "ms.approximations.diffusion_paths()": approximations.diffusion_paths(endless, 1, 1),
        "ValidationReport": failure,
        "ValidationReport.tests[k]": ms.validate(sir, final_size=[1, 2, 3]).tests[0],
        "ValidationReport.diagnosis[k]": failure.diagnosis[0],
        "Likelihood": ms.Likelihood(reed_frost, chains=chains),
        "Fit": ms.fit(reed_frost, chains=chains, free=["p"]),
    }


@functools.cache
def library():
    """The entries of each section: a name, with its signature if it is called."""
    sections = {
        title: {entry for name in namespace.__all__ for entry in _exported(name, getattr(namespace, name))}
        for title, namespace in NAMESPACES.items()
    }
    sections["ms"] |= {"__version__"} & set(dir(ms))
    return sections | {title: set(_members(each)) for title, each in specimens().items()}


def _exported(name, value):
    if inspect.isfunction(value) or (inspect.isclass(value) and _is_made_by_users(value)):
        return [name + _signature(value)]
    if typing.is_typeddict(value):
        return [f"{name}[{key}]" for key in value.__annotations__]
    if inspect.isclass(value) and issubclass(value, Exception):
        return [
            f"{name} is a {next(base for base in value.__mro__ if base.__module__ == 'builtins').__name__}"
        ]
    return [name]


def _is_made_by_users(kind):
    return kind in (ms.Likelihood, ms.Multitype, ms.Observation) or (
        issubclass(kind, ms.Model) and kind is not ms.Model
    )


def _members(specimen):
    """Properties are not read, since some solve and some refuse."""
    kind = type(specimen)
    inherited = dir(tuple) if isinstance(specimen, tuple) else ["count"] * isinstance(specimen, Sequence)
    for name in set(dir(specimen)) - set(inherited):
        if not name.startswith("_") or name in PROTOCOLS:
            if not inspect.isfunction(inspect.getattr_static(kind, name, None)):
                yield name
            else:
                is_operator = name in PROTOCOLS and name != "__call__"
                yield name if is_operator else name + _signature(getattr(specimen, name))


def _signature(function):
    """Without annotations. The keywords that a TypedDict declares are listed bare, in braces."""
    parameters, keys = list(inspect.signature(function).parameters.values()), []
    if parameters and typing.get_origin(declared := parameters[-1].annotation) is typing.Unpack:
        (options,) = typing.get_args(declared)
        keys = [
            "**Options" if options is ms.Options else f"**{{{', '.join(sorted(options.__annotations__))}}}"
        ]
        parameters.pop()
    plain = str(inspect.Signature([each.replace(annotation=each.empty) for each in parameters]))[1:-1]
    return f"({', '.join(filter(None, [plain, *keys]))})"


@functools.cache
def command_line():
    """The questions, the flags of each, and the flags that a model brings to every question."""
    root = commands.build()
    flags = {
        question: {model: _flags(command) for model, command in (menu.commands | _for_a_file(menu)).items()}
        for question, menu in root.commands.items()
    }
    of_model = {
        model: set.intersection(*(each.get(model, set()) for each in flags.values()))
        for model in flags["peak"]
    }
    everywhere = set.intersection(*of_model.values())
    return (
        {"markovsir": _flags(root) | set(root.context_settings["help_option_names"])}
        | {"markovsir QUESTION MODEL": everywhere}
        | {f"markovsir QUESTION {model}": own - everywhere for model, own in of_model.items()}
        | {
            f"markovsir {question} MODEL": set.union(*(each[model] - of_model[model] for model in each))
            for question, each in flags.items()
        }
    )


def _for_a_file(menu):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "model.toml")).write_text('model = "sir"')
        return {"FILE": menu.resolve_command(click.Context(menu), [str(path)])[1]}


def _flags(command):
    flags = set()
    for option in command.params:
        for name in option.opts + option.secondary_opts:
            value = "" if option.is_flag else " VALUE..." if option.multiple else " VALUE"
            flags.add(name + value + (f"={option.default}" if isinstance(option.default, str) else ""))
            flags.update(f"{name} {choice}" for choice in getattr(option.type, "choices", ()))
    return flags
