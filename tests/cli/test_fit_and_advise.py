import csv
import json
import shutil

import pytest

from subst_env import load_problem
from subst_env.cli import main
from subst_env.fitting import advise, fit
from tests.fitting.simulated import SAMPLE


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(SAMPLE.parent, tmp_path, dirs_exist_ok=True)

    def command(line, status=0):
        with pytest.raises(SystemExit) as stop:
            main(line.split())
        printed = capsys.readouterr()
        assert stop.value.code == status, printed.err
        return printed.err if status else printed.out

    return command


def test_from_the_sample_to_advice(run, tmp_path):
    report = run("fit sales.csv --out shop.toml --horizon 2 --holding 0.1,0.2 --backlog 3")
    expected = fit(SAMPLE, horizon=2, holding=[0.1, 0.2], backlog=3)
    assert load_problem("shop.toml") == expected.problem
    assert str(expected) in report
    assert (tmp_path / "shop.png").read_bytes().startswith(b"\x89PNG")

    advice = advise(expected.problem, [420, 20], 1)
    line = "advise shop.toml --period 1 --inventory"
    assert str(advice) in run(f"{line} stock.csv --out advice.json")
    assert json.loads((tmp_path / "advice.json").read_text()) == advice.to_dict()
    assert json.loads(run(f"{line} 420,20 --json")) == advice.to_dict()
    rows = list(csv.DictReader(run(f"{line} 420,20 --csv").splitlines()))
    assert [row["overstocked"] for row in rows] == ["true", "false"]


def test_frictions_go_from_options_to_advice(run, tmp_path):
    options = "--lost-sales --lead-time 1,3 --order-cost 5 --whole-units --ladder 8,9;6,7"
    run(f"fit sales.csv --out shop.toml --no-plot --horizon 5 {options}")
    keys = {"lost_sales": True, "lead_time": [1, 3], "order_cost": 5, "whole_units": True}
    problem = fit(SAMPLE, horizon=5, ladder=[[8, 9], [6, 7]], **keys).problem
    assert load_problem("shop.toml") == problem

    (tmp_path / "open.csv").write_text("product,quantity,due\nHouse blend,50,2026-01-14\n")
    line = "advise shop.toml --inventory stock.csv --episodes 2 --json --on-order"
    advice = json.loads(run(f"{line} open.csv"))
    assert advice == json.loads(run(f"{line} [[],[0,50]]"))
    assert [row["on_order"] for row in advice["products"]] == [0, 50]


def test_columns_are_mapped_by_option(run, tmp_path):
    text = SAMPLE.read_text().replace("week,product,price,units,cost,customers", "a,b,c,d,e,f")
    (tmp_path / "coded.csv").write_text(text)
    roles = "period product price units cost customers"
    options = [
        f"--{role}-column {name}" for role, name in zip(roles.split(), "abcdef", strict=True)
    ]
    run(f"fit coded.csv --out shop.json --no-plot {' '.join(options)}")
    assert load_problem("shop.json") == fit(SAMPLE).problem
    assert not (tmp_path / "shop.png").exists()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit none.csv --out new.toml", "Cannot read none.csv"),
        ("fit sales.csv --out stock.csv", "already exists"),
        ("fit sales.csv --out sales.csv --overwrite", "would be overwritten"),
        ("fit sales.csv --out new.toml --plot new.txt", "Cannot draw"),
        ("fit sales.csv --out new.toml --market-size 50", "exceed the market size"),
        ("fit sales.csv --out new.toml --holding low", "not a list of numbers"),
        ("fit sales.csv --out new.toml --horizon ever", "or infinite"),
        ("advise corner-shop --inventory 1,2 --on-order [[1", "a list for each product"),
        ("advise paper --inventory none.csv", "neither a file nor a list"),
        ("advise paper --inventory 1,2,3", "needs 2 numbers"),
        ("advise paper --inventory 1,2 --out new.txt", ".csv or .json"),
        ("advise paper --inventory stock.csv --out stock.csv --overwrite", "would be overwritten"),
    ],
)
def test_bad_input_gives_a_message_and_changes_no_file(run, tmp_path, line, message):
    def files():
        return {path: path.read_bytes() for path in tmp_path.iterdir() if path.is_file()}

    before = files()
    assert message in run(line, status=2)
    assert files() == before
