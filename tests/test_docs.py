"""The code in the manual runs, its links lead somewhere, and it names all that is public."""

import inspect
import re
from operator import attrgetter
from pathlib import Path

import pytest
from matplotlib import pyplot

import pdba_ops

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
# Pages that only include another file are for Sphinx, which checks them.
MANUAL = [page for page in sorted(DOCS.glob("*.md")) if not page.read_text().startswith("```{include}")]
PAGES = [*sorted(ROOT.glob("*.md")), *MANUAL]


def blocks(page, language="python"):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def links(page):
    return re.findall(r"\]\((?!https?:)([^)]+)\)", re.sub(r"`[^`]*`|\$[^$]*\$", "", prose(page)))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def entries(page):
    """The whole names in the first column of the page's tables."""
    cells = re.findall(r"^\| (.*?) \|", prose(page), re.MULTILINE)
    return {name for cell in cells for name in re.findall(r"`([\w.]+)(?:\([^`]*\))?`", cell)}


@pytest.mark.filterwarnings("error::pdba_ops.ConvergenceWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_the_code_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page)), str(page), "exec"), {"__name__": "manual"})
    pyplot.close("all")
    if page.name == "speed.md":
        assert capsys.readouterr().out == blocks(page, "text")[0]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for link in links(page):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists() and (not anchor or anchor in anchors(target)), link


def test_the_readme_links_to_every_page():
    assert {f"docs/{page.name}" for page in MANUAL} - set(links(ROOT / "README.md")) == set()


def test_every_public_name_and_status_has_an_entry():
    names = {*pdba_ops.__all__, "__version__"}
    names |= {
        f"{module}.{name}" for module in ("plot", "prox", "tv") for name in getattr(pdba_ops, module).__all__
    }
    assert names - entries(DOCS / "api.md") == set()
    assert {status.name for status in pdba_ops.Status} - entries(DOCS / "statuses.md") == set()


def test_the_signatures_on_the_api_page_are_the_real_ones():
    page = DOCS / "api.md"
    calls = blocks(page, "text")[0].strip().split("\n\n") + re.findall(
        r"^\| `([\w.]+\(.*?\))` \|", prose(page), re.M
    )
    checked = 0
    for name, _, rest in (call.partition("(") for call in calls):
        # A method of the solvers is listed without its defaults.
        if (
            name == "solve"
            and not rest.startswith("problem")
            or not hasattr(pdba_ops, name.partition(".")[0])
        ):
            continue
        namespace = {}
        exec(f"def written({rest}: pass", namespace)
        written, real = (
            {each.name: (each.kind, each.default) for each in inspect.signature(function).parameters.values()}
            for function in (namespace["written"], attrgetter(name)(pdba_ops))
        )
        assert written == real, name
        checked += 1
    assert checked >= 12


def test_the_version_is_the_same_everywhere():
    assert f"\nversion: {pdba_ops.__version__}\n" in (ROOT / "CITATION.cff").read_text()
    assert f"\n## {pdba_ops.__version__}\n" in (ROOT / "CHANGELOG.md").read_text()
