"""The demo runs from an installed copy, with nothing but what `pyproject.toml` declares.

No registry is asked. The declared dependencies are linked into the new environment from this one,
so a development package that the product came to rely on would be missing there.
"""

import os
import shutil
import subprocess
import sys
import tomllib
import venv
import zipfile
from importlib.metadata import distribution
from pathlib import Path
from urllib.request import urlopen

import pytest
from packaging.requirements import Requirement

from tests.support.demo import Demo

ROOT = Path(__file__).parents[3]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
PACKAGES = PROJECT["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
UNITS = sorted(path.relative_to(ROOT) for path in ROOT.glob("*/*.service"))


def run(*command, **options):
    ran = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert ran.returncode == 0, ran.stdout + ran.stderr


def link_distributions(requirements, folder, extras=frozenset()):
    for requirement in map(Requirement, requirements):
        marker = requirement.marker
        if marker and not any(marker.evaluate({"extra": extra}) for extra in {"", *extras}):
            continue
        installed = distribution(requirement.name)
        assert requirement.specifier.contains(installed.version, prereleases=True)
        tops = {file.parts[0] for file in installed.files} - {"..", "__pycache__"}
        if new := [top for top in tops if not (folder / top).exists()]:
            for top in new:
                (folder / top).symlink_to(installed.locate_file(top))
        if new or requirement.extras:
            link_distributions(installed.requires or (), folder, requirement.extras)


def commit_the_sources(repository):
    for package in PACKAGES:
        shutil.copytree(ROOT / package, repository / package)
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore", *UNITS):
        shutil.copy(ROOT / name, repository / name)
    git = ("git", "-c", "user.name=test", "-c", "user.email=test@example.invalid")
    for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Test"]):
        run(*git, *step, cwd=repository)


@pytest.mark.slow
def test_a_wheel_and_a_git_url_install_a_demo_that_runs_elsewhere(tmp_path, monkeypatch):
    repository, environment, backend = (tmp_path / name for name in ("repo", "venv", "backend"))
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PYTHONPATH", raising=False)
    commit_the_sources(repository)
    venv.create(environment, symlinks=True)
    [site_packages] = environment.glob("lib/python*/site-packages")
    backend.mkdir()
    link_distributions(PROJECT["build-system"]["requires"], backend)
    link_distributions(PROJECT["project"]["dependencies"], site_packages)

    run(
        *(sys.executable, "-m", "pip", "--python", environment / "bin/python", "install"),
        *("--no-index", "--no-build-isolation", "--no-compile", f"git+{repository.as_uri()}"),
        env=os.environ | {"PYTHONPATH": str(backend)},
    )
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", "dist", repository)
    shutil.rmtree(repository)

    # The two are the same files, so one run speaks for both.
    [path] = (tmp_path / "dist").glob("*.whl")
    with zipfile.ZipFile(path) as wheel:
        names = [name for name in wheel.namelist() if not name.startswith("jarwatch-")]
        assert all(wheel.read(name) == (site_packages / name).read_bytes() for name in names)
        assert sum("/share/jarwatch/" in name for name in wheel.namelist()) == len(UNITS) == 3
    for unit in UNITS:
        assert (environment / "share/jarwatch" / unit.name).read_text() == (ROOT / unit).read_text()
    # A data file that .gitignore matches would be left out without a warning.
    sources = {
        str(path.relative_to((ROOT / package).parent))
        for package in PACKAGES
        for path in (ROOT / package).rglob("*")
        if path.is_file() and "__pycache__" not in path.parts
    }
    assert set(names) == sources

    program = [environment / "bin/jarwatch"]
    with Demo(tmp_path, "--cabinets", 1, "--speed", 10_000, program=program) as demo:
        demo.wait_for("Disconnect: jar 7")
        for page in ("", "static/main.js", "static/base.css", "reports/ups1", "metrics"):
            with urlopen(demo.url + page) as response:
                assert response.read()
        assert demo.stop() == 0
