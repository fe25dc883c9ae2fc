import csv
import io
import sys
import tomllib
from pathlib import Path

import pytest

from subst_env import load_problem
from subst_env.cli import main
from subst_env.cli.app import build_app

NAME = "Żubrówka"


def run(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(list(map(str, arguments)))
    return stop.value.code


def test_the_version_is_the_projects(capsys):
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    assert run("--version") == 0
    assert capsys.readouterr().out == f"subst-env {project['version']}\n"


def test_every_command_has_help(capsys):
    names = [command.callback.__name__ for command in build_app().registered_commands]
    for words in [[], *([name] for name in names)]:
        assert run(*words, "--help") == 0
        assert "Usage" in capsys.readouterr().out


@pytest.mark.parametrize("options", [[], ["--csv"]])
@pytest.mark.parametrize("is_terminal", [False, True])
def test_any_name_prints_in_a_windows_code_page(tmp_path, monkeypatch, options, is_terminal):
    class Output(io.BytesIO):
        def isatty(self):
            return is_terminal

    file, output = tmp_path / "shop.toml", Output()
    load_problem("paper").replace(horizon=1, products=[NAME, "x;=1+1;\x1b[2J"]).save(file)
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(output, "cp1252", write_through=True))
    assert run("advise", file, "--inventory", "0,0", *options) == 0
    text = output.getvalue().decode("cp1252" if is_terminal else "utf-8")
    assert ("\\u017bubrówka" if is_terminal else NAME) in text
    assert "\x1b[2J" not in text
    if options:
        assert list(csv.DictReader(text.splitlines()))[1]["product"] == "x;'=1+1; [2J"
