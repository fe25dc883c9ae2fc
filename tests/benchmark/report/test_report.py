import csv
import json
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pytest
from markdown_it import MarkdownIt

from subst_env.agents import load_agent
from subst_env.benchmark import load_results, run_benchmark, write_report
from subst_env.benchmark.report.page import page as page_of
from subst_env.benchmark.running import runner
from subst_env.cli import main
from subst_env.solvers import load_solution
from tests.benchmark.small import NAME, PRODUCTS, SMALL, InProcess, awkward_problem, failing
from tests.problems import random_problem


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.texts = [], [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def read(folder, name):
    return (folder / name).read_text(encoding="utf-8")


def test_the_page_is_self_contained_and_names_stay_text(finished):
    page = Page(read(finished, "report.html"))
    assert all(link.startswith(("#", "data:image/png;")) for link in page.links)
    assert page.tags.count("img") == 4  # the gaps, the curves and a map for each agent
    assert not {"script", "link", "i", "b"} & set(page.tags)
    assert NAME in page.texts
    assert all(name in "".join(page.texts) for name in PRODUCTS)


def test_every_format_gives_the_same_numbers(finished):
    data = json.loads(read(finished, "results.json"))
    lines = list(csv.DictReader(read(finished, "results.csv").splitlines()))
    assert (data["format"], data["problems"]) == (1, {NAME: awkward_problem().to_dict()})
    assert [float(line["gap_high"]) for line in lines] == [r["gap"]["high"] for r in data["runs"]]
    assert {line["problem"] for line in lines} == {f"'{NAME}"}
    median = np.median([r["gap"]["mean"] for r in data["runs"] if r["policy"] == "pathwise"])
    summary = list(csv.DictReader(read(finished, "summary.csv").splitlines()))
    assert float(summary[5]["median_gap"]) == data["summary"][5]["median_gap"] == median
    rendered = MarkdownIt().enable("table").render(read(finished, "summary.md"))
    for page in Page(rendered), Page(read(finished, "report.html")):
        cells = [text for text in page.texts if text.strip()]
        shown = cells[cells.index(NAME, cells.index("optimal value")) + 7]
        assert float(shown.rstrip("%")) / 100 == pytest.approx(median, rel=0.05)


def test_the_parts_of_regret_add_up(finished):
    for row in load_results(finished).rows[5:]:
        regret = row.gap.mean * row.optimal_value
        assert row.pricing_regret + row.ordering_regret == pytest.approx(regret)
        assert sum(row.regret_by_period) == pytest.approx(regret)


def test_the_map_holds_each_policys_decision_at_each_state(finished):
    drawn = load_results(finished).maps[NAME, "pathwise", 0]
    agent = load_agent(next(finished.glob("agents/*_pathwise_seed0_*")))
    solution = load_solution(next(finished.glob("solutions/*")))
    for across, up in (1, 20), (17, 2):
        state, period = [drawn["axes"][0][across], drawn["axes"][1][up]], drawn["period"]
        for name, policy in ("optimal", solution), ("agent", agent):
            decision = policy.decide(state, period)
            for field, grids in drawn[name].items():
                found = np.array(grids)[:, up, across]
                assert found == pytest.approx(getattr(decision, field), rel=1e-4)
        lost = sum(solution.regret(state, agent.decide(state, period), period))
        assert drawn["loss"][up][across] == pytest.approx(lost, rel=1e-4)


def test_the_command_prints_the_table_and_fails_if_a_job_does(tmp_path, monkeypatch, capsys):
    pool = InProcess(failing("ppo"))
    asked = []
    monkeypatch.setattr(runner, "_pool", lambda *arguments: asked.append(arguments) or pool)
    awkward_problem().save(tmp_path / "shop.json")
    words = f"{tmp_path / 'shop.json'} --agents ppo --seeds 1 --episodes 20 --workers 3"
    with pytest.raises(SystemExit, match="1"):
        main(["benchmark", "--ray", "127.0.0.1:6379", *words.split(), "--out", str(tmp_path)])
    printed = capsys.readouterr()
    assert asked == [(3, "127.0.0.1:6379")]
    assert "base stock" in printed.out
    assert "Failed: ppo on shop, seed 0. out of <luck>" in printed.err


def test_importing_the_package_loads_neither_torch_nor_matplotlib():
    check = "import sys, subst_env.benchmark; assert not {'torch', 'matplotlib'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", check], check=True)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_any_problem_gets_a_report(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "_pool", lambda *_: InProcess())
    problem = random_problem(seed, products=[1, 2, 2, 3][seed % 4])
    options = SMALL | {"agents": "pathwise", "seeds": 1, "steps": 1000, "tolerance": 0.01}
    run_benchmark(problem, out=tmp_path, **options)
    assert len(write_report(tmp_path).rows) == 6
    page = Page(read(tmp_path, "report.html"))
    assert page.tags.count("img") == 2 + (problem.n_products == 2)
    assert "NaN" not in read(tmp_path, "results.json")


def test_a_notice_reaches_the_page_whole(finished):
    results = load_results(finished)
    notice = "It held 2.5 times the range. Try max_inventory=1.5e3."
    results.runs[0]["notice"] = notice
    assert f"{results.runs[0]['policy']}: {notice}" in Page(page_of(results)).texts
