"""pip installs a wheel or a git URL over an older jarwatch only if the versions differ."""

import tomllib

from packaging.version import Version

from tests.support.data import ROOT

RELEASE_1 = Version("0.1.0")


def test_the_version_is_higher_than_release_1s():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert Version(project["version"]) > RELEASE_1
