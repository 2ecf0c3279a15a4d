"""pip takes the newest release that is allowed, and compiles it if it has no wheel. So none such may be allowed."""

import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

PLATFORMS = [("linux", "x86_64"), ("linux", "aarch64"), ("darwin", "arm64"), ("darwin", "x86_64")]


def releases_without_wheels(python, system, machine):
    """What resolving with ``--only-binary`` for each platform has shown."""
    if python in ("3.12", "3.14"):
        yield "pocketsphinx", "5.1.1"
    if python == "3.14" or (python, machine) == ("3.12", "aarch64"):
        yield "pocketsphinx", "5.0.4"
    if (system, machine) == ("darwin", "x86_64") and python != "3.14":
        yield "numba", "0.63.0"


@pytest.mark.parametrize("python", ["3.11", "3.12", "3.13", "3.14"])
@pytest.mark.parametrize(("system", "machine"), PLATFORMS)
def test_no_dependency_needs_a_compiler(python, system, machine):
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    target = {"python_version": python, "sys_platform": system, "platform_machine": machine}
    allowed = {}
    for each in map(Requirement, project["dependencies"]):
        if not each.marker or each.marker.evaluate(target):
            allowed[each.name] = each.specifier & allowed.get(each.name, "")
    lacking = list(releases_without_wheels(python, system, machine))
    assert not [(name, version) for name, version in lacking if name in allowed and version in allowed[name]]
    assert ("pocketsphinx" in allowed) == (("pocketsphinx", "5.0.4") not in lacking)
