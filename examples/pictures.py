"""Redraw the manual's pictures, by running the code on its pages."""

import re
import tempfile
from contextlib import chdir
from pathlib import Path

from matplotlib import pyplot

DOCS = Path(__file__).resolve().parent.parent / "docs"

for page in ("tutorial", "head", "pursuit", "graph", "recipes"):
    blocks = re.findall(
        r"^```python\n(.*?)^```", (DOCS / f"{page}.md").read_text("utf-8"), re.S | re.M
    )
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        exec("\n".join(blocks), {})
    for number in pyplot.get_fignums():
        pyplot.figure(number).savefig(DOCS / "pictures" / f"{page}-{number}.png", dpi=80)
    pyplot.close("all")
