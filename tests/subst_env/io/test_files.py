import csv
import io
import os
import random

import pytest

from subst_env import InputError
from subst_env.io.files import atomic_path, refuse_same, spreadsheet_text, write_text

posix = pytest.mark.skipif(os.name != "posix", reason="needs modes, links and pipes")


@posix
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444, 0o755])
def test_overwriting_keeps_the_mode_and_a_link(tmp_path, mode):
    file, link = tmp_path / "kept" / "data", tmp_path / "link.csv"
    write_text(file, "old")
    file.chmod(mode)
    link.symlink_to("kept/data")
    with atomic_path(link, overwrite=True) as scratch:
        scratch.write_text("new")
        assert (scratch.suffix, scratch.stat().st_mode & 0o77) == (".csv", 0)
    assert link.is_symlink()
    assert (file.read_text(), file.stat().st_mode & 0o777) == ("new", mode)
    assert list(file.parent.iterdir()) == [file]


@posix
def test_a_pipe_is_never_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="a device or a pipe"):
        write_text(tmp_path / "pipe", "text", overwrite=True)


def test_one_file_under_two_names_is_refused(tmp_path):
    write_text(tmp_path / "sales.csv", "")
    if not (tmp_path / "SALES.csv").exists():
        refuse_same(tmp_path / "SALES.csv", tmp_path / "sales.csv", "1," * 5000)
        os.link(tmp_path / "sales.csv", tmp_path / "SALES.csv")  # as a disk that ignores case does
    for names in ("SALES.csv", "sales.csv"), ("new.png", "NEW.png"), ("\xe9", "e\u0301"):
        with pytest.raises(InputError, match="named twice"):
            refuse_same(*(tmp_path / name for name in names))


def test_no_name_becomes_a_formula_or_a_control_under_any_separator():
    rng = random.Random(0)
    for _ in range(2000):
        name = "".join(rng.choices('x;,=+-@" \t\n\r\x1b\x9b\u202e', k=rng.randrange(7)))
        text = io.StringIO()
        csv.writer(text).writerows([[spreadsheet_text(name), 1], [1, spreadsheet_text(name)]])
        for separator in ",;\t":
            rows = list(csv.reader(text.getvalue().splitlines(), delimiter=separator))
            for cell in (cell for row in rows for cell in row):
                assert cell.isprintable() and not cell.lstrip().startswith(tuple("=+-@")), name


@pytest.mark.parametrize("name", ["Żubrówka 0,5 l", "salt; fine", "a-b + c", "6\xa0oz", "茶"])
def test_ordinary_names_are_unchanged(name):
    assert spreadsheet_text(name) == name
