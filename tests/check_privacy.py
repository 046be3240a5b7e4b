"""No package uses another's private names or members, the shared layers aside."""

import ast
import sys
from collections import defaultdict
from pathlib import Path

SHARED = {"_core", "_parsing", "_numerics", "_compiling", "_preparing", "results", "storage"}
NAMED_TUPLES = {"_replace", "_asdict", "_fields", "_make"}


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def members(tree):
    """The names that this module's classes define."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            yield node.attr
        for item in node.body if isinstance(node, ast.ClassDef) else ():
            if isinstance(item, ast.FunctionDef):
                yield item.name
            elif isinstance(item, ast.AnnAssign):
                yield item.target.id


def faults(root):
    trees = {
        path: ast.parse(path.read_text("utf-8"))
        for path in sorted(root.rglob("*.py*"))
        if path.suffix != ".pyc"
    }
    owners = defaultdict(set)
    for path, tree in trees.items():
        for name in members(tree):
            owners[name].add(path.relative_to(root).parts[0])
    for path, tree in trees.items():
        allowed = {path.relative_to(root).parts[0], *SHARED}
        for node in ast.walk(tree):
            imported = []
            if isinstance(node, ast.Import):
                imported = [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                module = f"pcjax.{node.module or ''}" if node.level else node.module
                imported = [f"{module}.{alias.name}" for alias in node.names]
            for top, *rest in (name.split(".") for name in imported):
                if top == "pcjax" and any(map(is_private, rest)) and rest[0] not in allowed:
                    yield path, node.lineno, f"imports pcjax.{'.'.join(rest)}"
            name = {ast.Attribute: "attr", ast.keyword: "arg"}.get(type(node))
            name = name and getattr(node, name)
            if (
                name
                and is_private(name)
                and name not in NAMED_TUPLES
                and owners[name]
                and not owners[name] & allowed
            ):
                yield path, node.lineno, f"touches {name} of {', '.join(sorted(owners[name]))}"


if __name__ == "__main__":
    found = [f"{path}:{line}: {fault}" for path, line, fault in faults(Path("pcjax"))]
    sys.exit("\n".join(found) or None)
