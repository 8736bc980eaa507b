"""The code in the README and the manual runs, and their links lead somewhere."""

import doctest
import inspect
import re
from pathlib import Path

import narrow_layer
import pytest
from fresh_install import code

import torchpath as tp
import torchpath.lightning
import torchpath.sklearn

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


@pytest.mark.filterwarnings("ignore:::lightning", "error:PathCallback")
@pytest.mark.parametrize("page", [page for page in PAGES if code(page)], ids=lambda page: page.name)
def test_the_code_runs_and_prints_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "page"}
    exec(compile(code(page), str(page), "exec"), names)
    assert "tp" in names

    if page.name == "tutorial.md":
        shown = re.findall(r"^```text\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)
        assert capsys.readouterr().out == "".join(shown)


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


def test_the_reference_has_a_summary_and_a_docstring_for_every_public_name():
    page = (ROOT / "docs/reference.md").read_text("utf-8")
    expanded = set(re.findall(r"^::: (\S+)", page, re.M))
    summarised = set(
        re.findall(r"^\| `(\S+)` \| \w.+\. \|$", page.replace("`tp.", "`torchpath."), re.M)
    )

    modules = tp, tp.losses, tp.kernels, tp.modules, torchpath.lightning, torchpath.sklearn
    public = {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
    public -= {"torchpath.kernels", "torchpath.losses", "torchpath.modules"}
    assert public <= expanded
    assert summarised == public | {"Statistics"}


FUNCTIONS = [
    value
    for module in (tp, tp.modules)
    for name in module.__all__
    if inspect.isfunction(value := getattr(module, name))
]


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__name__)
def test_each_public_function_has_an_example_that_runs(function, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(function.__doc__, {}, function.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert "Returns:" in function.__doc__
    assert attempted > 0
    assert failed == 0


def test_dir_shows_the_public_names_and_the_version():
    assert set(dir(tp)) == {*tp.__all__, "__version__"}


def test_the_example_narrows_a_layer_at_little_cost(capsys):
    narrow_layer.main()
    wide, narrow = map(float, re.findall(r"([\d.]+)%", capsys.readouterr().out))
    assert narrow >= wide - 2 > 85
