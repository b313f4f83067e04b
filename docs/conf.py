"""Sphinx's settings. docs/architecture.md says how to build the site."""

import inspect
import re
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.addnodes import pending_xref

import lal_jax as lal

project, release = "lal_jax", lal.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
default_role, smartquotes, napoleon_use_ivar = "literal", False, True
autodoc_typehints, autodoc_preserve_defaults, toc_object_entries_show_parents = "none", True, "hide"
html_theme, html_title, html_math_renderer = "furo", "lal_jax", "mathml"
html_show_copyright, html_copy_source = False, False


def write_reference(app):
    folder = Path(app.srcdir) / "reference"
    folder.mkdir(exist_ok=True)
    first_paths = {}
    for package in (lal, *(getattr(lal, name) for name in lal._SUBPACKAGES)):
        entries = [
            package.__name__,
            "=" * len(package.__name__),
            "",
            f".. automodule:: {package.__name__}",
            "",
        ]
        for name in sorted(package.__all__, key=lambda name: (not name.islower(), name)):
            thing, path = getattr(package, name), f"{package.__name__}.{name}"
            if inspect.isclass(thing) and (first := first_paths.setdefault(thing, path)) != path:
                entries += [f".. py:class:: {name}", "", f"   The same as :class:`{first}`.", ""]
                continue
            entries.append(f".. auto{'class' if inspect.isclass(thing) else 'function'}:: {name}")
            if inspect.isclass(thing) and (methods := methods_of(thing)):
                entries += [f"   :members: {', '.join(methods)}", "   :inherited-members:"]
            entries.append("")
        (folder / f"{package.__name__}.rst").write_text("\n".join(entries))


def methods_of(cls):
    """Ours alone, without what a tuple or a Flax module brings."""
    own = (vars(base) for base in cls.__mro__ if base.__module__.startswith("lal_jax"))
    members = {name: member for base in own for name, member in base.items() if not name.startswith("_")}
    return [
        name for name, x in members.items() if inspect.isfunction(x) or isinstance(x, property | classmethod)
    ]


def hide_constructor(app, what, name, thing, options, signature, returned):
    """Results come from functions, so their constructors would only show private fields."""
    return ("", None) if what == "class" and signature and "Args:" not in thing.__doc__ else None


def escape_bars(app, what, name, thing, options, lines):
    """|x| in a formula is an absolute value, not a substitution."""
    lines[:] = [line if line.lstrip().startswith(">>>") else line.replace("|", r"\|") for line in lines]


def link_names(app, tree):
    """`lal.limit` in backticks becomes a link, which warns if the reference has no such name."""
    for node in list(tree.findall(nodes.literal)):
        if re.fullmatch(r"lal(\.\w+)+", text := node.astext()):
            target = {"refdomain": "py", "reftype": "obj", "reftarget": text.replace("lal", "lal_jax", 1)}
            link = pending_xref("", node.deepcopy(), refwarn=True, **target)
            node.replace_self(node.deepcopy() if isinstance(node.parent, nodes.reference) else link)


def as_mathml(translator, node):
    translator.body.append(
        convert(node.astext(), display="inline" if isinstance(node, nodes.math) else "block")
    )
    raise nodes.SkipNode


def setup(app):
    app.connect("builder-inited", write_reference)
    app.connect("autodoc-process-signature", hide_constructor)
    app.connect("autodoc-process-docstring", escape_bars)
    app.connect("doctree-read", link_names)
    app.add_html_math_renderer("mathml", (as_mathml, None), (as_mathml, None))
