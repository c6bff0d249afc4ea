"""The manual's links resolve, and its references name all that the code offers."""

import inspect
import re
import tomllib
from pathlib import Path

import pytest
import typer

from kinself import geometry, settings
from kinself.client import Client
from kinself.devices.camera.options import CameraOptions
from kinself.devices.servos.options import JointOptions, ServoOptions
from kinself.protocol.requests import VERBS
from tests.support.commands import app

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [
    ROOT / "README.md",
    ROOT / "CONTRIBUTING.md",
    ROOT / "CHANGELOG.md",
    *sorted(DOCS.glob("*.md")),
]


def read(path):
    return path.read_text(encoding="utf-8")


def prose(page):
    return re.sub(r"```.*?```", "", read(page), flags=re.DOTALL)


def anchors(page):
    """The headings, as GitHub turns them into anchors."""
    headings = re.findall(r"^#+ (.*)", prose(page), flags=re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def resolves(folder, link):
    path, _, anchor = link.partition("#")
    target = folder / path
    return target.exists() and (not anchor or anchor in anchors(target))


def command_names(group, prefix=""):
    for name, command in group.commands.items():
        if hasattr(command, "commands"):
            yield from command_names(command, f"{prefix}{name} ")
        else:
            yield prefix + name


def missing(names, text):
    """Those that begin no piece of code in the text."""
    return [name for name in names if not re.search(rf"`{re.escape(name)}[` (]", text)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    links = re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page))
    links = [page.name + link if link.startswith("#") else link for link in links]
    assert [link for link in links if not resolves(page.parent, link)] == []


def test_the_readme_lists_every_page():
    readme = read(ROOT / "README.md")
    assert [page.name for page in DOCS.glob("*.md") if f"(docs/{page.name})" not in readme] == []


def test_files_named_for_contributors_exist():
    paths = re.findall(r"`(\w+/[\w/.]*)`", prose(ROOT / "CONTRIBUTING.md"))
    assert paths
    folders = ROOT, ROOT / "agent" / "kinself"
    assert [path for path in paths if not any((f / path).exists() for f in folders)] == []


def test_every_command_is_in_the_reference():
    names = list(command_names(typer.main.get_command(app)))
    assert "keepout set" in names
    assert missing(names, read(DOCS / "commands.md")) == []


@pytest.mark.parametrize(
    ("model", "headings"),
    [
        (settings.Settings, ["The agent", "The broker"]),
        (CameraOptions, ["`[webcam]`"]),
        (ServoOptions, ["`[servos]`"]),
        (JointOptions, ["`[[servos.joint]]`"]),
    ],
)
def test_the_settings_tables_have_exactly_the_keys_of_the_code(model, headings):
    sections = dict(part.split("\n", 1) for part in read(DOCS / "settings.md").split("\n## "))
    rows = [row for heading in headings for row in sections[heading].splitlines()]
    first_cells = " ".join(row.split("|")[1] for row in rows if row.startswith("|"))
    assert set(re.findall(r"`(\w+)`", first_cells)) == set(model.model_fields) - {"joint"}


def test_the_example_settings_load(tmp_path):
    listing = re.search(r"```toml\n(.*?)```", read(DOCS / "settings.md"), re.DOTALL)[1]
    path = tmp_path / "kinself.toml"
    path.write_text(listing)
    assert settings.load(path).tip == tomllib.loads(listing)["tip"]
    assert settings.section(path, "webcam", CameraOptions).marker_size == 0.04
    assert settings.section(path, "servos", ServoOptions).maker.name == "feetech"


def test_every_request_is_in_the_protocol():
    assert missing(VERBS, read(DOCS / "protocol.md")) == []


def test_the_python_reference_has_the_clients_signatures():
    listed = re.findall(r"^(\w+)\(([^)]*)\)", read(DOCS / "python.md"), flags=re.MULTILINE)
    documented = {name: re.findall(r"\w+", arguments) for name, arguments in listed}
    actual = {
        name: list(inspect.signature(method).parameters)[1:]
        for name, method in inspect.getmembers(Client, inspect.isfunction)
        if not name.startswith("_")
    }
    assert documented == actual


def test_every_geometry_function_is_in_the_python_reference():
    functions = inspect.getmembers(geometry, inspect.isfunction)
    names = [name for name, _ in functions if not name.startswith("_")]
    assert missing(names, read(DOCS / "python.md")) == []


def test_every_function_in_the_geometry_reference_exists_with_its_arguments():
    section = read(DOCS / "python.md").split("## `kinself.geometry`")[1].split("\n## ")[0]
    listed = re.findall(r"`(\w+)\((.*?)\)`", section)
    assert listed
    for name, arguments in listed:
        assert list(inspect.signature(getattr(geometry, name)).parameters) == arguments.split(", ")


def test_every_command_line_in_the_manual_has_its_command_and_flags():
    text = "\n".join(read(page) for page in PAGES)
    code = "\n".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL) + re.findall("`(.*?)`", text))
    lines = re.findall(r"(?m)^kinself ([a-z][^\n#|&;>]*)", code)
    assert len(lines) > 50
    root = typer.main.get_command(app)
    unknown = []
    for line in lines:
        words = line.split()
        command = root
        while words and hasattr(command, "commands"):
            command = command.commands.get(words.pop(0))
        flags = {word.partition("=")[0] for word in words if word.startswith("--")} - {"--help"}
        if not command or flags - {o for p in command.params for o in p.opts + p.secondary_opts}:
            unknown.append(line)
    assert unknown == []
