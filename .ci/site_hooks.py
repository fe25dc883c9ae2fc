"""MkDocs hooks: the README is the site's first page, and its table of pages orders the menu."""

import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parent.parent
README = (ROOT / "README.md").read_text("utf-8")
OUTSIDE = re.compile(r"\]\(\.\./([^)#]+)")


def on_config(config):
    pages = re.findall(r"^\| \[([^]]+)\]\(docs/([^)#]+)\)", README, re.M)
    others = sorted({path.name for path in ROOT.glob("docs/*.md")} - {page for _, page in pages})
    config.nav = [{"Home": "index.md"}, *({title: page} for title, page in pages), *others]


def on_files(files, config):
    """Add the README, and the files outside docs/ that a page links to."""
    # Seen from docs/, the README's links lead one folder up.
    home = re.sub(r"\]\((?!http|#)", "](../", README).replace("](../docs/", "](")
    texts = [home, *(page.content_string for page in files.documentation_pages())]
    for path in {path for text in texts for path in OUTSIDE.findall(text)} - {"README.md"}:
        files.append(File.generated(config, path, abs_src_path=str(ROOT / path)))
    files.append(File.generated(config, "index.md", content=home))


def on_page_markdown(markdown, **_):
    return OUTSIDE.sub(r"](\1", markdown.replace("](../README.md", "](index.md"))
