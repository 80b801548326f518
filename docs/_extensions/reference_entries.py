"""The ``entry`` directive, which documents a name and its members from their docstrings.

``.. entry:: portfolio.ExactLoss`` names an object by its path below ``mrf_stats``, or one of the `RETURNED` classes.
With ``:like: Distribution``, the members that it shares with that class are links to it. ``:no-table:`` leaves out
the summary of the members, and ``:no-members:`` the members too.
"""

import inspect
import pkgutil
import re
import sys
from types import ModuleType

from docutils.parsers.rst import directives
from sphinx import addnodes
from sphinx.util.docutils import SphinxDirective
from sphinx.util.nodes import make_refnode

from mrf_stats._distributions import copula, dependence
from mrf_stats._distributions.conditional import ConditionalDistribution
from mrf_stats._families.pareto import MultivariateGamma
from mrf_stats._registry import Entry, Paper
from mrf_stats._regression.result import LikelihoodRatio
from mrf_stats._univariate import base, closed, conditional, counts

# Users get these back but do not import them, so they are shown without a module.
RETURNED = [
    type("UnivariateLaw", (closed.HazardLaw,), {"__doc__": base.UnivariateLaw.__doc__}),  # with mixture()
    counts.CountLaw,
    ConditionalDistribution,
    conditional.ConditionalMargin,
    copula.SurvivalCopula,
    dependence.Decomposition,
    dependence.TailDependence,
    MultivariateGamma,
    closed.LomaxMixture,
    LikelihoodRatio,
    Entry,
    Paper,
]
returned = sys.modules["returned"] = ModuleType("returned")
vars(returned).update({cls.__name__: cls for cls in RETURNED})


def locate(name):
    """The full name of an entry, and its object."""
    path = f"returned.{name}" if hasattr(returned, name) else f"mrf_stats.{name}"
    return path, pkgutil.resolve_name(path)


def members(cls):
    """The package's own public methods and properties of a class. Its docstring describes its plain attributes."""
    owners = [owner for owner in reversed(cls.__mro__) if not owner.__module__.startswith(("builtins", "collections"))]
    found = {name: member for owner in owners for name, member in vars(owner).items() if not name.startswith("_")}
    fields = getattr(cls, "_fields", ()) if issubclass(cls, tuple) else ()
    return {name: found[name] for name in sorted(found) if hasattr(found[name], "__get__") and name not in fields}


class EntryDirective(SphinxDirective):
    required_arguments = 1
    option_spec = {"like": directives.unchanged_required, "no-table": directives.flag, "no-members": directives.flag}

    def run(self):
        path, subject = locate(self.arguments[0])
        module, name = path.rsplit(".", 1)
        if not inspect.isclass(subject):
            kind, body = ("function", []) if callable(subject) else ("data", [":no-value:"])
        elif issubclass(subject, Exception):
            kind, body = "exception", [":show-inheritance:"]
        else:
            kind, body = "class", ["", *self.class_body(subject)]
        lines = [f".. currentmodule:: {module}", "", f".. auto{kind}:: {name}", *(f"   {line}" for line in body)]
        return self.parse_text_to_nodes("\n".join(lines))

    def class_body(self, cls):
        own, lines = {} if "no-members" in self.options else members(cls), []
        if "like" in self.options:
            home, other = locate(self.options["like"])
            shared = [name for name, member in members(other).items() if own.get(name) is member]
            own = {name: member for name, member in own.items() if name not in shared}
            links = ", ".join(f"`~{home}.{name}`" for name in shared)
            lines += [".. container:: shared-members", "", f"   These members are as in `~{home}`: {links}.", ""]
        if len(own) > 3 and "no-table" not in self.options:
            lines += [".. autosummary::", "   :nosignatures:", "", *(f"   {name}" for name in own), ""]
        for name in own:
            lines += [f".. auto{'method' if callable(getattr(cls, name)) else 'property'}:: {name}", ""]
        return lines


def signature(app, what, name, subject, *_):
    """The call as a user writes it. A class whose docstring has no parameters is not one that users call."""
    if what in ("exception", "data") or not callable(subject):
        return None
    if inspect.isclass(subject) and "Parameters\n" not in inspect.getdoc(subject):
        return "", None
    parameters = inspect.signature(subject).parameters.values()
    plain = inspect.Signature([p.replace(annotation=p.empty) for p in parameters if p.name not in ("self", "cls")])
    return re.sub(r"<class '[\w.]*\.(\w+)'>", r"\1", str(plain)), None


def small_headings(app, what, name, subject, options, lines):
    """A module's examples get the same heading as a function's, and not a section that seems to hold the page."""
    if what == "module":
        lines[:] = "\n".join(lines).replace("Examples\n--------", ".. rubric:: Examples\n").split("\n")


def hide_private_paths(app, doctree):
    for heading in doctree.findall(addnodes.desc_signature):
        if heading.get("module") == returned.__name__:
            for prefix in list(heading.findall(addnodes.desc_addname)):
                heading.remove(prefix)
    objects = app.env.get_domain("py").objects
    for name in [name for name, entry in objects.items() if entry.aliased]:
        del objects[name]


def link_by_short_name(app, env, node, text):
    """Let any docstring write `MRFPareto`, `pricing.cds`, `UnivariateLaw`, or `rvs` for a distribution's."""
    objects = env.get_domain("py").objects
    for prefix in ("mrf_stats", "returned", "mrf_stats.Distribution", "mrf_stats.portfolio", "mrf_stats.pricing"):
        if entry := objects.get(name := f"{prefix}.{node['reftarget']}"):
            return make_refnode(app.builder, node.get("refdoc", env.docname), entry.docname, entry.node_id, text, name)
    return None


def setup(app):
    app.add_directive("entry", EntryDirective)
    app.connect("autodoc-process-signature", signature, priority=100)
    app.connect("autodoc-process-docstring", small_headings, priority=900)
    app.connect("doctree-read", hide_private_paths)
    app.connect("missing-reference", link_by_short_name)
    return {"parallel_read_safe": True}
