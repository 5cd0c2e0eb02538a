"""The command, called in this process."""

import csv
import io
import json
import re
import shlex
from typing import NamedTuple

import pytest

from markovsir.cli import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(command):
        status = main(shlex.split(command))
        out, err = capsys.readouterr()
        return Outcome(status, out, re.sub(r"markovsir: compiling.*\n", "", err))

    return run


@pytest.fixture
def ask(run):
    def ask(command):
        status, out, err = run(command)
        assert (status, err) == (0, "")
        return out

    return ask


@pytest.fixture
def ask_json(ask):
    return lambda command: json.loads(ask(f"{command} --format json"), parse_constant=pytest.fail)


@pytest.fixture
def ask_csv(ask):
    def ask_csv(command):
        header, *rows = csv.reader(io.StringIO(ask(f"{command} --format csv")))
        return dict(zip(header, map(list, zip(*rows, strict=True)), strict=True))

    return ask_csv
