"""Where the tests find the project's files."""

from pathlib import Path

ROOT = Path(__file__).parents[2]
TESTS = ROOT / "tests"
#: Published data and other tools' output, which are no part of the project. Tests that read them skip without them.
SHARED = ROOT.parent / "shared"
