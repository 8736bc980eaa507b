"""The code in the README and the manual runs, and their links lead somewhere."""

import re
from pathlib import Path

import pytest
from fresh_install import code

import torchpath as tp
import torchpath.lightning
import torchpath.sklearn

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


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
            assert anchor in [
                re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]


def test_the_tutorial_prints_what_it_shows(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    page = ROOT / "docs/tutorial.md"
    exec(code(page), {})
    shown = re.findall(r"^```text\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)
    assert capsys.readouterr().out == "".join(shown)


def test_the_reference_has_every_public_name():
    listed = set(re.findall(r"^::: (\S+)", (ROOT / "docs/reference.md").read_text("utf-8"), re.M))
    modules = tp, tp.losses, tp.kernels, tp.modules, torchpath.lightning, torchpath.sklearn
    public = {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
    assert public - listed == {"torchpath.kernels", "torchpath.losses", "torchpath.modules"}
