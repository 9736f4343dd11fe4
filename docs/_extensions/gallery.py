"""Runs the examples, and writes a page for each into docs/gallery, which git ignores."""

import ast
import subprocess
import sys
from pathlib import Path

from sphinx.application import Sphinx
from sphinx.errors import ExtensionError

ROOT = Path(__file__).parents[2]
GALLERY = ROOT / "docs" / "gallery"
# The first needs mpiexec, and the second takes most of an hour.
LEFT_OUT = "mpi_deblurring", "paper_experiments"


def output_of(script: Path, newest_source: float) -> str:
    """What the script prints. It is run again only if it or the code that it uses has changed."""
    log = GALLERY / "output" / f"{script.stem}.txt"
    if not log.exists() or log.stat().st_mtime < max(newest_source, script.stat().st_mtime):
        print(f"running {script.relative_to(ROOT)}", flush=True)
        command = [sys.executable, "-W", "error::UserWarning", script]
        done = subprocess.run(command, cwd=GALLERY, capture_output=True, text=True)
        if done.returncode:
            raise ExtensionError(f"{script} failed:\n{done.stderr}")
        log.write_text(done.stdout)
    return log.read_text().strip()


def write_pages(app: Sphinx) -> None:
    GALLERY.mkdir(exist_ok=True)
    sources = [*ROOT.glob("pdba_ops/**/*.py"), *ROOT.glob("examples/support/*.py")]
    newest_source = max(path.stat().st_mtime for path in sources)
    scripts = [path for path in sorted(ROOT.glob("examples/*.py")) if path.stem not in LEFT_OUT]
    index = ["# Gallery", "Each picture is made by its [example](../examples.md) when this site is built."]
    for script in scripts:
        name, output = script.stem, output_of(script, newest_source)
        summary = (ast.get_docstring(ast.parse(script.read_text())) or "").partition("\n")[0]
        picture = f"![{summary}](output/{name}.png)"
        code = f"```{{literalinclude}} ../../examples/{script.name}\n```"
        page = [f"# {script.name}", summary, picture, f"```text\n{output}\n```", code]
        (GALLERY / f"{name}.md").write_text("\n\n".join(page) + "\n")
        index += [f"[{script.name}]({name}.md): {summary}", picture]
    index.append("\n".join(["```{toctree}", ":hidden:", *(script.stem for script in scripts), "```"]))
    (GALLERY / "index.md").write_text("\n\n".join(index) + "\n")
    for page_file in GALLERY.glob("*.md"):
        if page_file.stem not in ("index", *(script.stem for script in scripts)):
            page_file.unlink()


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", write_pages)
