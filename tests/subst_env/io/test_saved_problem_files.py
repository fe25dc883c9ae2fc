"""Problem files as people save and type them."""

import tomllib
from pathlib import Path

import pytest

import subst_env
from subst_env import ProblemError, load_problem
from subst_env.io.mending import mend_toml

CLEAN = """\
description = "Café; 1,5 kg for $2"  # it's 3,5
products = ["a", "b"]
horizon = 2
discount = 0.95
[choice]
model = "logit"
quality = [13.2, 13]
[demand]
market_size = 1200
[costs]
purchase = 10.5
holding = 0.5
backlog = 4
[start]
inventory = [-150,20]
"""
EUROPEAN = {"0.95": "0,95", "10.5": "10,50 €", "0.5": "0,5", "[-150,20]": "[-150; 20]"}


@pytest.fixture
def load(tmp_path):
    def run(changes, encoding="utf-8"):
        text = CLEAN
        for old, new in changes.items():
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "shop.toml").write_bytes(text.encode(encoding))
        return load_problem(tmp_path / "shop.toml")

    return run


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
def test_encodings_line_ends_and_letter_case_change_nothing(load, encoding):
    changes = {"\n": "\r\n\r\n", "[choice]": " [ Choice ] ", "holding": " HOLDING "}
    assert load(changes, encoding) == load({})


def test_code_page_is_read_with_a_warning(load):
    with pytest.warns(UserWarning, match="shop.toml is not UTF-8"):
        assert load({}, "cp1252") == load({})


@pytest.mark.parametrize(
    "changes",
    [
        {"description": "My shop, 2024\n\ndescription"},
        {"1200": "1,200"},
        {"1200": "1\u00a0200"},
        {"10.5": "$10.50", "-150": "\u2212150"},
        {'"logit"': "\u201clogit\u201d", "horizon = ": "horizon\u00a0=\u00a0"},
        EUROPEAN | {"[13.2, 13]": "[13,2; 13]", "1200": "1.200"},
        EUROPEAN | {"[13.2, 13]": "[13,2, 13,0]"},
    ],
)
def test_typed_files_are_mended_with_a_warning_that_shows_how(load, changes):
    with pytest.warns(UserWarning, match=r"not plain TOML. Read line \d+ as"):
        assert load(changes) == load({})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"0.95": "0,95", "1200": "1.200"}, "line 9: '1.200' may have.*Write 1200, or 1.2000"),
        ({"0.95": "0,95", "1200": "1,200"}, "line 9: '1,200' may have"),
        ({"backlog = 4": "backlog 4"}, "not valid TOML.*line 13"),
        ({"backlog = 4": "backlog = 4 5"}, "not valid TOML.*line 13"),
        ({"0.95": "95%"}, "not valid TOML.*line 4"),
    ],
)
def test_what_has_no_single_reading_is_refused(load, changes, message):
    with pytest.raises(ProblemError, match=message):
        load(changes)


def test_mending_never_changes_the_meaning_of_plain_toml():
    folders = Path(subst_env.__file__).parent / "scenarios", Path(__file__).parents[2] / "data"
    texts = [path.read_text("utf-8") for folder in folders for path in folder.rglob("*.toml")]
    for text in [*texts, CLEAN, "a = [1e-3, 1_000, +2.5E+2, 1.250]\nb = [[1,2],[3,4.5]]\n"]:
        assert tomllib.loads(mend_toml(text)) == tomllib.loads(text)


def test_a_null_model_is_missing_and_no_misspelling_of_itself():
    with pytest.raises(ProblemError, match=r"choice.model is missing. Use one of: logit"):
        load_problem("paper").replace(choice={"model": None, "quality": 13})
