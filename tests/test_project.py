"""The manual's code, and the examples."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import geopandas
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import example

import spatialcvx as sx

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def code_of(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.filterwarnings("ignore:The graph is restricted")
@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page)], ids=lambda page: page.name)
def test_the_manuals_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(code_of(page)), {"__name__": "manual"})
    plt.close("all")
    assert len(list(tmp_path.iterdir())) == (3 if page.name == "tutorial.md" else 0)


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
            path = page.parent / target if target else page
            assert path.exists(), (page.name, target)
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE) if anchor else [""]
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings], anchor


def test_every_line_of_the_cookbook_fits():
    rules = re.findall(r"\. \| `(.*)` \|$", (ROOT / "docs/rules.md").read_text(encoding="utf-8"), re.MULTILINE)
    sample = sx.simulate.LagDesign()(0)
    X = sample.X.set_axis(["rooms", "baths", "age", "log(area)", "year1", "year2", "labour", "capital"], axis=1)
    assert len(rules) > 10
    for rule in rules:
        model = sx.SpatialLag(sample.weights, constraints=eval(rule, {"sx": sx, "cp": cp})).fit(X, sample.y)
        slack = model.rule_report()["slack"].min()
        assert abs(slack) < 0.15 if "prior" in rule else slack >= -1e-8  # a prior holds to a few of its sd


def test_the_api_reference_is_current():
    built = runpy.run_path(str(ROOT / "docs/build_api.py"))["build"]()
    assert built.split() == (ROOT / "docs/api.md").read_text(encoding="utf-8").split()


@pytest.fixture
def script(monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.syspath_prepend(ROOT / "examples")
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
        return capsys.readouterr().out

    return run


@pytest.mark.parametrize(
    ("name", "count"),
    [("quickstart.py", 2), ("robust_prices.py", 1), ("varying_effects.py", 1), ("state_incomes.py", 1)],
)
def test_examples_on_real_data(script, name, count):
    assert script(name).count("Converged") == count


def test_the_new_estimators_pass_their_own_checks_against_the_truth(script):
    assert script("new_estimators.py", "--only", "mean_shift").count("true 0.5") == 2


@pytest.mark.parametrize(
    "command",
    [
        "paper_constraints.py --table 1 --only n=60 rho=0.5 errors=mixture",
        "paper_selection.py --table 6 --only n=60 rho=0 sigma=1 errors=normal",
        "paper_robust.py --table 4 --only n=144 removed=0.5 --estimators squared oracle",
        "study_index.py --table intercept --only g=step",
        "study_imperfect.py --table screen --only rho=0.5",
        "study_robust.py --table lag --only outliers=0.05 --estimators huber",
        "study_panel.py --table selection --only strength=1 --estimators scad",
        "study_iv.py --table coverage --only rho=0.5 --estimators iv",
        "study_sizes.py --table weights --only effects=unit truth=lag",
        "study_error.py --table lag --only strength=1",
        "study_intervals.py --table near --only rho=0.5",
        "study_leverage.py --table mild --only shift=6 --estimators tukey",
        "study_structure.py --only n=300 --estimators group",
        "study_latent.py --table coverage --only response=count level=500 rho=0.2",
        "study_coverage.py --table lag --only rho=0.3 --estimators squared",
    ],
)
def test_studies_save_their_tables(script, command, tmp_path):
    assert "Table" in script(*command.split(), "--replications", 2, "--jobs", 1, "--output", tmp_path / "table.csv")
    table = pd.read_csv(tmp_path / "table.csv")
    assert (table["replications"] == 2).all() and table["std_error"].notna().all()


def test_the_study_of_panel_models_runs(script):
    assert "covers rho" in script("study_panel_models.py", "--table", "random", "--replications", 1, "--jobs", 1)


def test_the_probit_agrees_with_a_gibbs_sampler(script):
    gaps = [float(line.split()[-1]) for line in script("gibbs_probit.py", "--draws", 1500).splitlines()[1:]]
    assert len(gaps) == 11 and max(map(abs, gaps)) < 0.5


@pytest.mark.parametrize(
    ("study", "measure"),
    [("study_intervals.py --table near", b"totals"), ("study_iv.py --table coverage --estimators iv", b"HAC rho")],
)
def test_a_study_runs_in_worker_processes(study, measure):
    command = f"{study} --only rho=0.5 --replications 2 --jobs 2"
    assert measure in subprocess.check_output([sys.executable, *command.split()], cwd=ROOT / "examples")


@pytest.mark.parametrize(("separator", "encoding"), [(",", "utf-8"), (";", "utf-8-sig"), ("\t", "utf-16")])
def test_land_use_reads_the_table_as_saved(script, tmp_path, separator, encoding):
    """A made-up table with the real one's quirks: CR line ends, N.A., and totals among the states."""
    module, path = runpy.run_path(str(ROOT / "examples/land_use.py")), tmp_path / "table.csv"
    states = geopandas.read_file(example("us_income", "us48.shp"))["STATE_NAME"]
    index = pd.MultiIndex.from_product([["Northeast", *states], [1949, 2012]], names=["Region or State", "Year"])
    table = pd.DataFrame(np.random.default_rng(0).integers(1, 5000, (98, 8)), index, list(module["USES"]))
    table["Total land"] = table.sum(axis=1)
    saved = table.map("{:,}".format)
    saved.loc[("Maine", 1949), "Cropland idled"] = "N.A."
    saved.to_csv(path, sep=separator, lineterminator="\r", encoding=encoding)
    read = module["read_table"](path, states)
    assert len(read) == 96 and read.isna().sum().sum() == 1
    assert read.loc[(2012, "Ohio"), "urban"] == table.loc[("Ohio", 2012), "Land in urban areas"]
    if separator == ",":
        with sx.errors.collecting():
            output = script("land_use.py", path)
        assert "1949 is left out" in output and output.count("2012") == 8
        saved.replace("N.A.", "1.234").to_csv(path)
        with pytest.raises(ValueError, match="'1.234' under 'Cropland idled' for Maine"):
            module["read_table"](path, states)
