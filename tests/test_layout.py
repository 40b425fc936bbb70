"""The rules of the source's layout that import-linter cannot hold, read from the source itself."""

import ast
from functools import cache
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FILES = sorted((ROOT / "geoppp").rglob("*.py"))
NAMES = [".".join(file.relative_to(ROOT).with_suffix("").parts) for file in FILES]

SLOW_IMPORTS = (
    "jinja2", "joblib", "matplotlib", "numba", "openpyxl", "pyarrow.parquet", "rasterio",
    "scipy.ndimage", "scipy.optimize", "scipy.spatial", "sklearn",
)  # fmt: skip
SAVING_PROTOCOL = {"_report"}
# Documented by named tuples, pandas and IPython.
THIRD_PARTIES = {"_asdict", "_fields", "_make", "_replace", "_metadata", "_repr_png_"}
SHARED_PRIVATE = {"_fitted", *SAVING_PROTOCOL, *THIRD_PARTIES}
MODEL_NAMES = ("multitype", "intensity")


@cache
def trees():
    """The syntax tree of each module."""
    return {
        name.removesuffix(".__init__"): ast.parse(file.read_text("utf-8"))
        for name, file in zip(NAMES, FILES, strict=True)
    }


@cache
def walked(tree):
    return list(ast.walk(tree))


def nodes(*kinds):
    """Each node of these kinds, with the name of its module."""
    for module, tree in trees().items():
        yield from ((module, node) for node in walked(tree) if isinstance(node, kinds))


def imported(tree):
    """The line and the full dotted name of all that is imported anywhere under a node."""
    for node in walked(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from ((node.lineno, prefix + alias.name) for alias in node.names)


def within(name, *packages):
    return any(f"{name}.".startswith(f"{package}.") for package in packages)


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def top_level_names(statements):
    """What the statements define, also under an `if` or a `try`. Imports define nothing."""
    for node in statements:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif not isinstance(node, ast.comprehension):
            yield from top_level_names(ast.iter_child_nodes(node))


def own_names(tree):
    """The functions, classes and fields that a module defines, at any depth."""
    for node in walked(tree):
        match node:
            case ast.Module(body=body) | ast.ClassDef(body=body):
                yield from top_level_names(body)
            case ast.Attribute(value=ast.Name(id="self" | "cls"), ctx=ast.Store()):
                yield node.attr


def assert_none(offenders):
    if offenders := sorted(set(offenders)):
        pytest.fail("\n".join(["These break the rule:", *offenders]), pytrace=False)


def test_imports_are_absolute():
    # The other scans rely on it.
    assert_none(f"{module}:{node.lineno}" for module, node in nodes(ast.ImportFrom) if node.level)


def test_no_modules_import_each_other_in_a_circle():
    graph = {
        module: {name if name in trees() else name.rpartition(".")[0] for _, name in imported(tree)}
        for module, tree in trees().items()
    }
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        assert_none([" imports ".join(reversed(error.args[1]))])


def test_only_slow_libraries_are_imported_inside_functions():
    assert_none(
        f"{module}:{line} {name}"
        for module, function in nodes(ast.FunctionDef)
        for line, name in imported(function)
        if not within(module, "geoppp.cli") and not within(name, *SLOW_IMPORTS)
    )


def test_no_module_reads_the_private_fields_of_another():
    allowed = {module: SHARED_PRIVATE.union(own_names(tree)) for module, tree in trees().items()}
    assert_none(
        f"{module}:{node.lineno} {ast.unparse(node)}"
        for module, node in nodes(ast.Attribute)
        if is_private(node.attr)
        and node.attr not in allowed[module]
        and ast.unparse(node.value) not in ("self", "cls", "super()")
    )


def test_no_module_imports_the_private_names_of_another():
    assert_none(
        f"{module}:{line} {name}"
        for module, tree in trees().items()
        for line, name in imported(tree)
        if within(name, "geoppp") and is_private(name.rpartition(".")[2])
    )


def compared_values(node):
    """The values in a comparison or a `case`, with those of any tuple, list or set."""
    match node:
        case ast.MatchValue(value=value):
            return [value]
        case ast.Compare(left=ast.Constant(value="intensity"), ops=[ast.In() | ast.NotIn()]):
            return []  # looks for the band or the column of that name
    sides = [node.left, *node.comparators]
    return [value for side in sides for value in getattr(side, "elts", [side])]


def test_no_code_branches_on_the_name_of_a_model():
    assert_none(
        f"{module}:{node.lineno} {ast.unparse(node)}"
        for module, node in nodes(ast.Compare, ast.MatchValue)
        for value in compared_values(node)
        if isinstance(value, ast.Constant) and value.value in MODEL_NAMES
    )
