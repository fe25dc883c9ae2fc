"""The manual stays true: its Python runs, its problem files load and its links lead somewhere."""

import re
import runpy
import tomllib
from pathlib import Path

import pytest

from subst_env import load_problem

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_blocks_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "manual"}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)


def test_the_published_tables_are_those_of_the_shipped_rows():
    publish = runpy.run_path(str(ROOT / "perf" / "publish.py"))
    texts = [page.read_text("utf-8") for page in PAGES]
    assert [publish["redrawn"](text) for text in texts] == texts
    assert {found[1] for text in texts for found in publish["BLOCK"].findall(text)} == {
        *publish["TABLES"]
    }


def test_the_example_problem_file_loads():
    (text,) = blocks(ROOT / "docs" / "problems.md", "toml")
    assert load_problem(tomllib.loads(text)).purchase[2].tolist() == [11, 10]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
