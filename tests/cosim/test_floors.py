"""No release that is known not to work lies within the declared range."""

import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement


@pytest.mark.parametrize(("library", "broken"), [("pydantic", "2.9.2"), ("pandas", "2.2.1")])
def test_a_release_that_fails_is_below_the_floor(library, broken):
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    (declared,) = (each for each in map(Requirement, project["dependencies"]) if each.name == library)
    assert broken not in declared.specifier
