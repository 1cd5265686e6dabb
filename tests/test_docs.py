"""The manual matches the code: the README's example runs, and no page or notebook is stale."""

import json
import re
import runpy
from pathlib import Path

import pytest

import jaxwave as jw

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
API = runpy.run_path(str(ROOT / "docs" / "build_api.py"))


def test_the_first_example_of_the_readme_gives_a_certified_solution(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    example = re.search(r"```python\n(.*?)```", PAGES[0].read_text("utf-8"), re.DOTALL)
    assert example, "the README has no Python example"
    names = {}
    exec(example[1], names)
    solutions = [value for value in names.values() if isinstance(value, jw.Solution)]
    assert solutions
    assert all(s.result == jw.RESULTS.successful and s.num_waves > 0 for s in solutions)


def test_the_waterflood_prints_what_its_page_shows(capsys):
    page, names = (ROOT / "docs" / "waterflood.md").read_text("utf-8"), {}
    examples = re.findall(r"```python\n(.*?)```\n\n```\n(.*?)```", page, re.DOTALL)
    assert len(examples) == 2
    for code, shown in examples:
        exec(code, names)
        # The last two lines are residuals, which are rounding errors.
        assert capsys.readouterr().out.splitlines()[:-2] == shown.splitlines()[:-2]
    assert float(names["sol"].waves.left_speed[1]) == pytest.approx(1 / 0.72, rel=1e-12)


def test_the_api_reference_is_current():
    assert API["PAGE"].read_text("utf-8") == API["build"](), "run `python docs/build_api.py`"


def test_every_public_name_has_a_docstring():
    members = [item for module in API["MODULES"].values() for item in API["public"](module).items()]
    assert [name for name, value in members if not value.__doc__] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    links = re.findall(r"\]\(([^)#:\s]+)[#)]", prose)
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebooks_are_saved_with_their_figures_and_use_names_that_exist(path):
    cells = [c for c in json.loads(path.read_text("utf-8"))["cells"] if c["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any(o["output_type"] == "error" or o.get("name") == "stderr" for o in outputs)
    source = "\n".join("".join(cell["source"]) for cell in cells)
    for module, name in re.findall(r"\b(jw(?:\.models|\.loci|\.plot)?)\.(\w+)", source):
        assert hasattr(API["MODULES"][module], name), f"{module}.{name}"
