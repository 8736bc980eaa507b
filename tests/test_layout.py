"""What import-linter cannot see of the layout."""

import ast
from pathlib import Path

import pytest

SOURCE = Path(__file__).parent.parent / "torchpath"
FOREIGN = {"_replace", "_buffers", "_C", "_InferenceMode", "_on_before_batch_transfer"}
"""A named tuple's public method, and the private hook of Lightning that the manual lists."""
FOREIGN |= {"_get_fp32_precision_getter", "_set_fp32_precision_setter"}
FOREIGN |= {"_is_view", "_nnz"}  # Tensors have no public forms of these.


@pytest.mark.parametrize(
    "file", sorted(SOURCE.rglob("*.py")), ids=lambda f: str(f.relative_to(SOURCE))
)
def test_no_module_reads_the_private_names_of_another(file):
    nodes = list(ast.walk(ast.parse(file.read_text("utf-8"))))

    def own(node):
        return ast.unparse(node.value) in ("self", "cls", "super()")

    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    defined = {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)}
    defined |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    defined |= {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
    used = {node.attr for node in attributes if not own(node)}
    used |= {a.name for node in nodes if isinstance(node, ast.ImportFrom) for a in node.names}
    private = {name for name in used if name.startswith("_") and not name.endswith("__")}
    assert not private - defined - FOREIGN
