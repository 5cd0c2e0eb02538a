"""What Windows does differently, on mocks that follow its documentation."""

import errno
import sys

import pytest
import rich.console

from markovsir import cli
from markovsir.cli import destination, process, terminal


@pytest.mark.parametrize(("platform", "status"), [("win32", 141), ("linux", 2)])
def test_a_closed_pipe_is_an_invalid_argument(platform, status, monkeypatch, capsys):
    def send(*_):
        monkeypatch.setattr(sys, "platform", platform)
        raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(destination.Destination, "send", send)
    monkeypatch.setattr(process, "_abandon_standard_output", lambda: None)
    assert cli.main(["final-size", "sir", "--population", "3", "--beta", "2", "--exact"]) == status
    assert bool(capsys.readouterr().err) == (status == 2)


@pytest.mark.parametrize("is_old", [True, False])
def test_an_old_console_gets_no_ansi_codes(is_old, monkeypatch, capsys):
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(rich.console, "detect_legacy_windows", lambda: is_old)
    monkeypatch.delenv("TERM", raising=False)
    terminal.tell("done")
    assert ("\x1b" in capsys.readouterr().err) != is_old
