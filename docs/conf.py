"""The manual's site. `make docs` builds it, and any warning is an error."""

import inspect
import re
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import pcjax
from pcjax._core.released import PLUMBING_MEMBERS

project, release, copyright = "pcjax", pcjax.__version__, "The pcjax maintainers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
html_theme, html_title, html_math_renderer = "furo", "pcjax", "mathml"
html_static_path, html_css_files = ["_static"], ["formulas.css"]
default_role, autodoc_typehints, napoleon_use_ivar = "literal", "none", True
autodoc_default_options = {
    "special-members": "__call__",
    "exclude-members": ",".join(PLUMBING_MEMBERS),
}
add_module_names, toc_object_entries_show_parents = False, "hide"
BUILT_BY_USERS = ("basis", "losses", "parameters", "solvers")


def _entry(module, name):
    value, path = getattr(module, name), f"{module.__name__}.{name}"
    if inspect.isclass(value) and value.__module__.startswith("pcjax"):
        inherited = "object, tuple, Mapping, BaseException, Enum, int"
        return f".. autoclass:: {path}\n   :members:\n   :inherited-members: {inherited}"
    if inspect.isfunction(value):
        return f".. autofunction:: {path}"
    return f".. py:data:: {path}\n\n   A type, for annotations."


def write_reference(app):
    """A page for each package, with every public name under its shortest path."""
    folder, seen = Path(app.srcdir, "reference"), {}
    folder.mkdir(exist_ok=True)
    members = (getattr(pcjax, name) for name in pcjax.__all__)
    shown = (member for member in members if inspect.ismodule(member) and dir(member))
    packages = sorted(shown, key=lambda m: m is not pcjax.simulate)
    for module in (pcjax, *packages):
        parts, elsewhere = [f"{module.__name__}\n{'=' * 40}", module.__doc__.splitlines()[0]], []
        for name in sorted(dir(module), key=lambda name: name[0].isupper()):
            if not inspect.ismodule(value := getattr(module, name)):
                path = seen.setdefault(id(value), f"{module.__name__}.{name}")
                if path == f"{module.__name__}.{name}":
                    parts.append(_entry(module, name))
                else:
                    elsewhere.append(f":py:obj:`~{path}`")
        parts[2:2] = [f"Also here: {', '.join(elsewhere)}."] * bool(elsewhere)
        (folder / f"{module.__name__}.rst").write_text("\n\n".join(parts) + "\n")


def typeset_docstring(app, what, name, value, options, lines):
    lines[:] = [line for line in lines if not line.startswith(":vartype")]  # private paths
    for index, line in enumerate(lines):
        if not line.lstrip().startswith((">>>", "...")):
            lines[index] = re.sub(r"\$([^$]+)\$", r":math:`\1`\\ ", line)


def hide_constructor(app, what, name, value, options, signature, returns):
    """Data and results are made by functions."""
    if what == "class" and hasattr(value, "_replace"):
        return (signature if value.__module__.split(".")[1] in BUILT_BY_USERS else ""), None


def _mathml(display):
    """MathML needs no script, so the site reads offline."""

    def visit(writer, node):
        writer.body.append(convert(node.astext().replace("'", r"^{\prime}"), display=display))
        raise nodes.SkipNode

    return visit, None


def setup(app):
    app.add_html_math_renderer("mathml", _mathml("inline"), _mathml("block"))
    app.connect("autodoc-process-signature", hide_constructor)
    app.connect("builder-inited", write_reference)
    app.connect("autodoc-process-docstring", typeset_docstring, priority=600)
