"""The library keeps to the layers of docs/architecture.md."""

import ast
import graphlib
import re

import nbformat
import pytest
from reference import ROOT

LIBRARY = ROOT / "sapalm_lib"
PAGE = (ROOT / "docs" / "architecture.md").read_text()
ROWS = re.findall(r"^\| (`.*?) \|", PAGE.split("## Layers")[1].split("\n## ")[0], re.M)
DEPTH = {name: n for n, row in enumerate(ROWS) for name in re.findall(r"`(\w+)(?:/|\.py)`", row)}
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text()
    )
    for path in LIBRARY.rglob("*.py")
}
LAYERED = sorted(set(TREES) - {"sapalm_lib", "sapalm_lib._compat"})
OF_LIBRARIES = {"_exit", "_cache", "_unboxers", "_UnboxContext", "_getvalue"}  # os and numba
OF_LIBRARIES |= {"_impl_cache", "_data_layout", "_pass_builder"}


def imported(tree):
    """The full name of all that the code imports from the library, also inside its functions."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, "the library's imports are absolute"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name for name in names if name.startswith("sapalm_lib."))


def modules_imported(tree):
    return {name if name in TREES else name.rpartition(".")[0] for name in imported(tree)}


def layer(module):
    return module.split(".")[1]


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def test_the_table_has_every_folder_and_the_applications_first():
    assert set(DEPTH) == set(map(layer, LAYERED))
    applications = {"lab", "estimators", "selection", "cluster", "files"}
    assert set(sorted(DEPTH, key=DEPTH.get)[:5]) == applications


def test_imports_point_down():
    for module in LAYERED:
        for other in modules_imported(TREES[module]):
            assert DEPTH[layer(other)] >= DEPTH[layer(module)], f"{module} imports {other}"


def test_there_is_no_import_cycle():
    graph = {module: modules_imported(tree) for module, tree in TREES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(TREES)


def test_no_module_reaches_into_the_private_names_of_another():
    of_named_tuples = {"_replace", "_asdict", "_fields", "_numba_type_"}
    for module in LAYERED:
        tree = TREES[module]
        assert not [name for name in imported(tree) if any(map(is_private, name.split(".")))]
        uses = [node for node in ast.walk(tree) if isinstance(node, ast.Attribute)]
        own = {use.attr for use in uses if ast.unparse(use.value) in ("self", "super()")}
        own |= {node.name for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)}
        foreign = {use.attr for use in uses if is_private(use.attr)} - own - of_named_tuples
        assert foreign <= OF_LIBRARIES, module
        assert "__new__" not in {use.attr for use in uses} or module.endswith(".records"), module


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.stem)
def test_a_notebook_imports_only_public_names(path):
    cells = nbformat.read(path, 4).cells
    tree = ast.parse("\n".join(cell.source for cell in cells if cell.cell_type == "code"))
    public = "cluster lab losses noise problems prox rules selection GLRM NMF SparsePCA".split()  # noqa: SIM905
    for name in imported(tree):
        assert layer(name) in public and not any(map(is_private, name.split("."))), name


def test_the_tests_folders_mirror_the_package():
    def folders(root):
        return {path.parent.name for path in root.glob("*/*.py")}

    assert folders(ROOT / "tests") == folders(LIBRARY) | {"compatibility"}
