"""Build the wheel, install it as the README says in an empty environment, and run the README."""

import os
import re
import shlex
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def code(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M))


def main():
    readme = ROOT / "README.md"
    command = shlex.split(re.search(r"^pip install [^#\n]*", readme.read_text("utf-8"), re.M)[0])
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {
            "MPLBACKEND": "Agg",
            "PIP_CONSTRAINT": str(ROOT / "constraints.txt"),
        }
        environment.pop("PYTHONPATH", None)

        def run(*arguments):
            subprocess.run(
                arguments, check=True, cwd=folder, env=environment, stdout=subprocess.DEVNULL
            )

        run(sys.executable, "-m", "build", "--outdir", folder, ROOT)
        (wheel,), python = Path(folder).glob("*.whl"), Path(folder, "venv", "bin", "python")
        venv.create(Path(folder, "venv"), with_pip=True)
        # The wheel takes the place of the clone.
        run(python, "-m", *(re.sub(r"^\.", str(wheel), word) for word in command), "--quiet")
        check = "assert 'site-packages' in tp.__file__ and cut.solution.active"
        Path(folder, "readme.py").write_text(
            f"import torchpath.lightning\n{code(readme)}\n{check}\n", "utf-8"
        )
        run(python, "readme.py")
        assert any(Path(folder).glob("venv/lib/*/site-packages/torchpath/py.typed"))
        if (ROOT / ".git").exists():  # The last commit, by its URL.
            url = f"git+{ROOT.as_uri()}"
            run(python, "-m", "pip", "install", "--quiet", "--force-reinstall", "--no-deps", url)
            run(python, "readme.py")
    print("the README runs from a fresh install")


if __name__ == "__main__":
    main()
