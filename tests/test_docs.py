"""The code in the manual runs, and its links lead somewhere."""

import re
from pathlib import Path

import pytest

import pdba_ops

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def code(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE))


@pytest.mark.filterwarnings("error::pdba_ops.ConvergenceWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if code(page)], ids=lambda page: page.name)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile(code(page), str(page), "exec"), {"__name__": "manual"})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_manual_covers_every_page_name_and_status():
    readme, reference, statuses = (
        (ROOT / name).read_text() for name in ("README.md", "docs/api.md", "docs/statuses.md")
    )
    assert [page.name for page in PAGES[1:] if page.name not in readme] == []
    assert [name for name in pdba_ops.__all__ if name not in reference] == []
    assert [status for status in pdba_ops.Status if status.name not in statuses] == []
