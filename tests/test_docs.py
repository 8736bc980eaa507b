"""The code in the README and the manual runs, in the checkout and from an installed copy."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def code(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M))


@pytest.mark.filterwarnings("ignore:::lightning", "error:PathCallback")
@pytest.mark.parametrize("page", [page for page in PAGES if code(page)], ids=lambda page: page.name)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "page"}
    exec(compile(code(page), str(page), "exec"), names)
    assert "tp" in names


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="this is not a git checkout")
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_readme_runs_from_an_installed_copy(source, tmp_path):
    def run(*arguments, **options):
        subprocess.run([sys.executable, *arguments], check=True, cwd=tmp_path, **options)

    requirement, site = f"git+{ROOT.as_uri()}", tmp_path / "site"
    if source == "wheel":
        run("-m", "build", "--outdir", tmp_path, ROOT, stdout=subprocess.DEVNULL)
        (requirement,) = tmp_path.glob("*.whl")
    run("-m", "pip", "install", "--quiet", "--no-deps", "--target", site, requirement)
    check = f"assert tp.__file__.startswith({str(site)!r}) and callback.solution.active"
    (tmp_path / "readme.py").write_text(f"{code(PAGES[0])}\n{check}\n", "utf-8")
    run("readme.py", env=os.environ | {"PYTHONPATH": str(site), "MPLBACKEND": "Agg"})
    assert (site / "torchpath" / "py.typed").exists()
