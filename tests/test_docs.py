"""The manual's examples run, its tables are those of the saved results, and its paths exist.

`make docs` checks the links.
"""

import json
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import dwjax as dw
from benchmarks.evidence.pages import BLOCK, README, refreshed
from benchmarks.evidence.pages import PAGES as WITH_TABLES
from benchmarks.harness import RESULTS

ROOT = Path(__file__).parent.parent
PAGES = [README, *sorted(ROOT.glob("docs/**/*.md"))]


def text(page):
    return page.read_text(encoding="utf-8")


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", text(page), re.S | re.M)


def name(page):
    return page.relative_to(ROOT).as_posix()


# The examples' data are real, and are not a stationary Matérn.
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(The roughness varies|a second scale):dwjax.DwjaxWarning")
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=name)
def test_examples_run(page, tmp_path, monkeypatch, request):
    if "datasets.sst(" in "".join(examples(page)):
        request.getfixturevalue("data_dir")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    assumed = [] if page == README else examples(ROOT / "docs" / "start" / "install.md")
    for example in assumed + examples(page):
        exec(compile(example, page.name, "exec"), namespace)
    plt.close("all")


@pytest.mark.parametrize("page", WITH_TABLES, ids=name)
def test_tables_are_those_of_the_saved_results(page):
    assert text(page) == refreshed(page), "Run `make evidence`."


def test_every_result_is_shown():
    shown = {
        word for page in WITH_TABLES for x in BLOCK.findall(text(page)) for word in x[2].split()
    }
    saved = {path.stem for path in RESULTS.glob("*.json") if "reference" not in path.stem}
    assert saved <= shown


def test_every_figure_in_the_readme_is_from_evidence():
    evidence = "".join(text(page) for page in WITH_TABLES if page != README)
    blocks = BLOCK.findall(text(README))
    assert blocks
    assert all(block[3].strip() in evidence for block in blocks)
    prose = re.sub(r"```.*?```|\]\(.*?\)", "", BLOCK.sub("", text(README)), flags=re.S)
    assert re.findall(r"\d+", prose) == []


def test_the_headline_times_are_from_the_newest_jax_of_any_result():
    def version(path):
        machine = json.loads(text(path)).get("machine", "JAX 0")
        return [int(part) for part in machine.rpartition("JAX ")[2].split(".")]

    assert version(RESULTS / "headline.json") == max(map(version, RESULTS.glob("*.json")))


def test_the_files_that_the_tour_of_the_code_names_exist():
    paths = re.findall(r"`([\w/]+\.py)`", text(ROOT / "docs" / "contributing.md"))
    assert len(paths) > 30
    assert [x for x in paths if not (ROOT / "dwjax" / x).exists() and not (ROOT / x).exists()] == []


def test_the_citation_has_this_version():
    assert f"\nversion: {dw.__version__}\n" in text(ROOT / "CITATION.cff")
