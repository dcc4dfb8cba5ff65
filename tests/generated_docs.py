"""The parts of the manual that come from the declarations. Run this file to rewrite them."""

import annotationlib
import inspect
import re
from pathlib import Path

import panelweave as pw
from panelweave.parts import catalogue
from panelweave.parts.registry import registry

DOCS = Path(__file__).resolve().parents[1] / "docs"
MODULES = (pw, pw.datasets, pw.toolkit, pw.testing)
# Type aliases and instances, which have no docstring of their own.
UNDOCUMENTED = {
    "hookimpl": "Marks a function of a plugin as one of its hooks.",
    "Floats": "The type of an array of 64-bit floats.",
    "Index": "The type of an array of row or column numbers.",
    "Flags": "The type of an array of booleans.",
    "ByLabel": "The type of an option that maps unit or period labels to numbers.",
    "MOST_REFITS": "The limit on every option that counts refits.",
    "Rows": "The type of a diagnostic table's rows: a mapping from column name to values.",
}


def settings(part):
    """Each option with its default, unless that is too long for a table."""
    defaults = {key: str(default) for key, _, default, _ in catalogue.options(part)}
    return [f"`{key} = {text}`" if len(text) < 60 else f"`{key}`" for key, text in defaults.items()]


def parts():
    lines, kind = [], None
    for part in (entry.part for entry in registry.entries()):
        if part.kind != kind:
            kind = part.kind
            lines += ["", f"### {kind.replace('_', ' ').capitalize()}s", ""]
            lines += ["| Name | Purpose | Options and defaults |", "|---|---|---|"]
        inherited = settings(pw.Method) if kind == "method" else []
        options = ", ".join(setting for setting in settings(part) if setting not in inherited)
        lines.append(f"| `{part.name}` | {part.purpose()} | {options} |")
    return lines[1:]


def public(module):
    listed = getattr(module, "__all__", None) or [name for name in vars(module) if name[0] != "_"]
    values = {name: getattr(module, name) for name in sorted(listed, key=str.casefold)}
    return {name: value for name, value in values.items() if not inspect.ismodule(value)}


def names():
    """Each public name with its arguments and the first paragraph of its docstring."""
    lines = []
    for module in MODULES:
        lines += ["", f"## `{module.__name__}`", "", "| Name | What it is |", "|---|---|"]
        for name, value in public(module).items():
            text = UNDOCUMENTED.get(name) or inspect.getdoc(value)
            assert text, f"{module.__name__}.{name} needs a docstring"
            if inspect.isfunction(value):
                name = f"{name}({arguments(value)})"
            summary = text.split("\n\n")[0].replace("|", "&#124;")
            lines.append(f"| `{name}` | {' '.join(summary.split())} |")
    return lines[1:]


def arguments(function):
    """The required arguments, and an ellipsis for any others."""
    signature = inspect.signature(function, annotation_format=annotationlib.Format.STRING)
    parameters = signature.parameters.values()
    required = [p.name for p in parameters if p.default is p.empty and p.kind < p.VAR_POSITIONAL]
    return ", ".join(required + ["..."] * (len(required) < len(parameters)))


def traits():
    rows = [
        f"| `{trait}` | {', '.join(trait.kinds).replace('_', ' ')} | {trait.meaning} |"
        for trait in pw.Trait
    ]
    return ["| Trait | Offered by a | Meaning |", "|---|---|---|", *rows]


def rendered(page):
    sections = iter(PAGES[page])

    def section(_):
        return "\n".join(["<!-- generated -->", "", *next(sections)(), "", "<!-- end -->"])

    text = (DOCS / page).read_text("utf-8")
    return re.sub("<!-- generated -->.*?<!-- end -->", section, text, flags=re.DOTALL)


PAGES = {"api.md": [names], "reference.md": [parts, traits]}

if __name__ == "__main__":
    for name in PAGES:
        (DOCS / name).write_text(rendered(name), "utf-8")
