"""tidewatt installed outside the checkout. The dependencies are borrowed from this environment, to save the time."""

import ast
import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import venv
from importlib.metadata import packages_distributions

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.support.needs import ROOT, program
from tests.support.sites import write_site

PYPROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
PACKAGES = PYPROJECT["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
OFFLINE = ["--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir", "--disable-pip-version-check"]


def run(*command, cwd, **changes):
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("PYTHON", "NUMBA"))}
    done = subprocess.run(command, cwd=cwd, env=environment | changes, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """What a commit of the working tree would hold."""
    git, folder = program("git"), tmp_path_factory.mktemp("repository")
    for name in [*PACKAGES, "examples"]:
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    alone = {"GIT_CONFIG_GLOBAL": os.devnull, "GIT_CONFIG_SYSTEM": os.devnull}
    for step in ("init", "add .", "-c user.name=test -c user.email=test@localhost commit -m test"):
        run(git, *step.split(), cwd=folder, **alone)
    return folder


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_installed_command_works_and_compiles_only_once(repository, source, tmp_path):
    home = tmp_path / "venv"
    venv.create(home, symlinks=True)
    [libraries] = home.glob("lib/*/site-packages")
    # A folder named in a .pth file has its own .pth files ignored, so the checkout stays out of sight.
    (libraries / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    python, tidewatt, package = home / "bin/python", home / "bin/tidewatt", f"git+{repository.as_uri()}"
    if source == "wheel":
        run(python, "-m", "pip", "wheel", *OFFLINE, repository, cwd=tmp_path)
        [package] = tmp_path.glob("tidewatt-*.whl")
    run(python, "-m", "pip", "install", "--ignore-installed", *OFFLINE, package, cwd=tmp_path)
    assert run(python, "-c", "import streams; print(streams.__file__)", cwd=tmp_path).startswith(str(home))

    assert "synthetic" in run(tidewatt, "demo", cwd=tmp_path)
    rows = [f"2024-06-{3 + hour // 24:02}T{hour % 24:02}:00:00Z,{300 if hour % 24 < 3 else 20}" for hour in range(120)]
    (tmp_path / "prices.csv").write_text("\n".join(["interval_start_utc,price_usd_per_mwh", *rows]))
    backtest = [tidewatt, "backtest", "--site", write_site(tmp_path / "site.toml"), "--prices", "prices.csv"]
    assert json.loads(run(*backtest, "--json", "--report", "report.html", cwd=tmp_path))["savings_usd"] > 0
    assert "<html" in (tmp_path / "report.html").read_text()

    again = run(*backtest, cwd=tmp_path, NUMBA_DEBUG_CACHE="1")
    assert "[cache] data loaded" in again
    assert "[cache] data saved" not in again


def test_the_lock_file_pins_each_requirement_by_name_and_version_alone():
    lines = (ROOT / "requirements.lock").read_text().splitlines()
    assert [line for line in lines if not re.fullmatch(r"[\w.-]+==[\w.]+", line)] == []
    pinned = {canonicalize_name(name): version for name, version in (line.split("==") for line in lines)}
    project = PYPROJECT["project"]
    for wanted in map(Requirement, project["dependencies"] + project["optional-dependencies"]["dev"]):
        version = pinned.get(canonicalize_name(wanted.name))
        assert version, f"{wanted} is not pinned: run `make lock`"
        assert version in wanted.specifier, f"{wanted} is pinned at {version}: run `make lock`"


def test_each_library_that_the_product_imports_is_a_dependency():
    imported = set()
    for path in (path for package in PACKAGES for path in (ROOT / package).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                imported |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module)
    libraries = {name.partition(".")[0] for name in imported} - {*PACKAGES, *sys.stdlib_module_names}
    declared = {canonicalize_name(Requirement(text).name) for text in PYPROJECT["project"]["dependencies"]}
    providers = packages_distributions()
    assert [name for name in libraries if not declared & set(map(canonicalize_name, providers[name]))] == []
