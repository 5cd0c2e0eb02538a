"""Formulas from the literature hold for constant rates and one start, and refuse anything else."""

import inspect

import pytest

import markovsir as ms

FUNCTIONS = [
    each
    for module in (ms.closed_forms, ms.approximations)
    for name in module.__all__
    if inspect.isfunction(each := getattr(module, name))
]
MODELS = [
    ms.SI(5, beta={0: 2, 1: 1}),
    ms.SI(5, beta="2/(1 + I)"),
    ms.SIR(5, beta="2 if t < 1 else 1"),
    ms.SIR(5, beta=2, gamma={0: 1, 1: 2}, stages=2),
    ms.SIR(5, beta="2*gamma"),
    ms.SIR(5, beta=2).given("cases > 1"),
]


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__name__)
def test_tables_and_expressions_are_refused(function):
    _, *others = inspect.signature(function).parameters.values()
    needed = {each.name: 1 for each in others if each.default is each.empty and each.kind != each.VAR_KEYWORD}
    for model in MODELS:
        with pytest.raises(ms.InvalidModel, match=r"needs rates that are numbers|needs a model of the kind"):
            function(model, **needed)
