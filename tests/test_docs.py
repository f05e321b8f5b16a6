"""The docs' examples run, their links lead somewhere, and they name the whole public surface."""

import re
import runpy
import shlex
import shutil
import tomllib

import msgspec
import pytest
import typer.main

import tidewatt as api
from connectors.site_file import load_site
from controller.series import Series
from controller.site import Site
from tests.support.cli import tidewatt
from tests.support.frames import like_days, series, write_clean
from tests.support.needs import ROOT
from tests.support.oasis import FakeOasis
from tests.support.sites import local, write_site
from tidewatt.cli import build_app
from tidewatt.market import DEMO_SITE, synthetic_history

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
ALL_TEXT = "\n".join(page.read_text() for page in PAGES)
COMMANDS = typer.main.get_command(build_app()).commands
# The others never end, need equipment or take minutes. Their own tests run them, and here their flags are checked.
RUN_HERE = ("init", "backtest", "size", "replay", "fetch", "prices")


def blocks(language, pages=PAGES):
    pattern = re.compile(rf"^```{language}\n(.*?)^```", re.MULTILINE | re.DOTALL)
    return [(page.name, block) for page in pages for block in pattern.findall(page.read_text())]


def command_lines():
    found = re.findall(
        r"^(?:\$ |\w+=\S+ |\.venv/bin/)*tidewatt (.*)", "".join(b for _, b in blocks("sh")), re.MULTILINE
    )
    return [line.partition(" > ")[0].partition(" #")[0].strip() for line in dict.fromkeys(found)]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A user's folder, with the files that the examples name."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    shutil.copy(ROOT / "examples" / "site.toml", tmp_path)
    write_clean(tmp_path / "prices.csv", like_days(2))
    write_clean(tmp_path / "load.csv", series([1900, 2100] * 96, every="15min", name="load_kw"))
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture(scope="module")
def oasis():
    made = synthetic_history(DEMO_SITE, 62, local("2026-06-01"))
    with FakeOasis() as server:
        server.serve("DLAP_PGAE-APND", "5min", Series(made.starts, made.price_usd_per_mwh, 300))
        server.serve("DLAP_PGAE-APND", "day-ahead", Series(made.starts[::12], made.price_usd_per_mwh[::12], 3600))
        yield server


@pytest.mark.parametrize("line", command_lines())
def test_each_command_line_works(folder, oasis, line):
    name, *arguments = shlex.split(line)
    if name in RUN_HERE:
        folders = {"TIDEWATT_CACHE_DIR": str(folder / "cache"), "TIDEWATT_STATE_DIR": str(folder / "state")}
        assert tidewatt(name, *arguments, env=oasis.env | folders, input="").stdout
    else:
        assert not COMMANDS[name].make_context(name, arguments).args


@pytest.mark.parametrize(
    "code", [code for _, code in blocks("python", [ROOT / "docs" / "api.md"])], ids=lambda _: "api"
)
def test_each_python_example_runs(folder, capsys, code):
    (folder / "example.py").write_text(code)
    runpy.run_path("example.py", run_name="__main__")
    assert capsys.readouterr().out


@pytest.mark.parametrize(("page", "text"), blocks("toml"), ids=[page for page, _ in blocks("toml")])
def test_each_site_file_example_is_valid(tmp_path, page, text):
    settings = tomllib.loads(text)
    if urdb := settings.get("tariff", {}).get("urdb"):
        flat = {"energyratestructure": [[{"rate": 0.1}]]}
        schedules = {f"energy{days}schedule": [[0] * 24] * 12 for days in ("weekday", "weekend")}
        (tmp_path / urdb).write_bytes(msgspec.json.encode(flat | schedules))
    assert load_site(write_site(tmp_path / "site.toml", **settings)).name


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_each_link_leads_to_a_file_and_a_heading(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_public_surface_is_named():
    names = [*api.__all__, *COMMANDS]
    for field in msgspec.structs.fields(Site):
        names += [field.name, *getattr(field.type, "__struct_fields__", ())]
    sources = [path for package in ("connectors", "streams", "tidewatt") for path in (ROOT / package).rglob("*.py")]
    names += {name for path in sources for name in re.findall(r"TIDEWATT_(?:KAFKA_)?([A-Z_]+)", path.read_text())}
    names += [
        flag for command in COMMANDS.values() for option in command.params for flag in option.opts if "--" in flag
    ]
    asked_by_init = {flag for option in COMMANDS["init"].params for flag in option.opts}
    assert [name for name in names if name not in ALL_TEXT and name not in asked_by_init] == []
