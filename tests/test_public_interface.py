"""What is public is kept for good. So nothing in public_interface.txt may go, and nothing may be public by accident."""

import re
from itertools import takewhile
from pathlib import Path

import pytest
from interface import NAMESPACES, command_line, library

HERE = Path(__file__).parent


def pinned():
    sections = {}
    for line in (HERE / "public_interface.txt").read_text(encoding="utf-8").splitlines():
        if line.startswith("["):
            entries = sections[line[1:-1]] = set()
        elif line.startswith("+ "):
            entries |= sections[line]
        elif line and not line.startswith("#"):
            entries |= set(line.split("  "))
    return {title: entries for title, entries in sections.items() if not title.startswith("+ ")}


PINNED = pinned()


def name_of(entry):
    return re.match(r"[\w-]+", entry)[0]


def parameters(entry):
    """Those that may be given by position, and all of them."""
    plain, _, keys = entry[entry.index("(") + 1 : -1].partition("**{")
    listed = list(filter(None, plain.split(", ")))
    positional = list(takewhile(lambda each: not each.startswith("*"), listed))
    return positional, {*listed, *(f"{key}=" for key in re.findall(r"\w+", keys))} - {"*"}


def keeps(now, before):
    """Whether every use of the pinned entry still works: it is the same, or has gained only optional parameters."""
    if not ("(" in now and "(" in before and name_of(now) == name_of(before)):
        return now == before
    (positional, every), (positional_before, every_before) = parameters(now), parameters(before)
    # The mark "/" breaks nothing if no parameter that could be given by name is before it.
    every -= set() if positional_before else {"/"}
    return (
        positional[: len(positional_before)] == positional_before
        and every >= every_before - {"/"}
        and all("=" in each or each.startswith("**") for each in every - every_before)
    )


def broken(entries, pins):
    for pin in sorted(pins):
        if not any(keeps(entry, pin) for entry in entries):
            namesakes = sorted(entry for entry in entries if name_of(entry) == name_of(pin))
            yield f"    pinned: {pin}\n       now: {'  '.join(namesakes) or 'gone'}"


@pytest.fixture(scope="module")
def present():
    return library() | command_line()


def test_nothing_public_is_removed_or_changed(present):
    faults = [
        "\n".join([f"[{title}]", *lost])
        for title, pins in PINNED.items()
        if (lost := list(broken(present.get(title, set()), pins)))
    ]
    if faults:
        advice = "This change would break users' programs. Keep the old form working, and add the new one beside it."
        pytest.fail("\n".join([advice, *faults]), pytrace=False)


def test_all_that_is_public_is_pinned(present):
    news = [
        "\n    ".join([f"[{title}]", *sorted(new)])
        for title, entries in present.items()
        if (new := entries - PINNED.get(title, set())) or title not in PINNED
    ]
    if news:
        advice = (
            "These are public, but not in tests/public_interface.txt. An addition breaks nothing: if users need it, "
            "put it in that file and in the manual. Otherwise make it private."
        )
        pytest.fail("\n".join([advice, *news]), pytrace=False)


@pytest.mark.parametrize(
    ("now", "is_kept"),
    [
        ("f(a, b=1, *, c=2, **{d})", True),
        ("f(a, b=1, e=0, *, c=2, g=0, **{d, h})", True),
        ("f(a, b=1, c=2, **{d})", True),
        ("g(a, b=1, *, c=2, **{d})", False),
        ("f(x, b=1, *, c=2, **{d})", False),
        ("f(a, b=3, *, c=2, **{d})", False),
        ("f(a, e=0, b=1, *, c=2, **{d})", False),
        ("f(a, *, b=1, c=2, **{d})", False),
        ("f(a, b=1, /, *, c=2, **{d})", False),
        ("f(a, b=1, *, c=2, e, **{d})", False),
        ("f(a, b=1, *, c=2)", False),
        ("f", False),
    ],
)
def test_a_break_is_told_from_an_addition(now, is_kept):
    assert keeps(now, "f(a, b=1, *, c=2, **{d})") is is_kept


@pytest.mark.parametrize("title", NAMESPACES)
def test_completion_offers_only_what_is_public(title):
    namespace = NAMESPACES[title]
    assert {name for name in dir(namespace) if not name.startswith("_")} == set(namespace.__all__)


def test_the_manual_lists_every_question_and_flag_of_the_command(present):
    """documentation/test_site.py checks that the site's reference has every name of the library."""
    page = (HERE.parent / "docs" / "command-line.md").read_text(encoding="utf-8")
    code = " ".join(re.findall(r"(?s)```.*?```|`[^`]+`", page))
    commands = [title for title in PINNED if title.startswith("markovsir")]
    wanted = {name_of(pin) for title in commands for pin in PINNED[title] & present[title]}
    assert {each for each in wanted if not re.search(rf"(?<![\w-]){re.escape(each)}(?![\w-])", code)} == set()
