"""What pip is asked for, on machines that the tests cannot run on."""

import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

PROJECT = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text(encoding="utf-8"))[
    "project"
]


def allows(name, version, platform, machine):
    environment = {"sys_platform": platform, "platform_machine": machine}
    requirements = [each for each in map(Requirement, PROJECT["dependencies"]) if each.name == name]
    assert requirements
    return all(
        version in each.specifier
        for each in requirements
        if not each.marker or each.marker.evaluate(environment)
    )


@pytest.mark.parametrize(
    ("platform", "machine"), [("darwin", "x86_64"), ("darwin", "arm64"), ("linux", "x86_64")]
)
def test_only_an_intel_mac_is_held_to_the_last_numba_with_wheels_for_it(platform, machine):
    assert allows("numba", "0.62.1", platform, machine)
    assert allows("numba", "0.63.0", platform, machine) == ((platform, machine) != ("darwin", "x86_64"))


@pytest.mark.parametrize(("name", "version"), [("psutil", "5.9.5"), ("filelock", "3.32.0")])
def test_what_colab_has_is_enough(name, version):
    assert allows(name, version, "linux", "x86_64")
