"""The parts of the manual that come from the declarations. Run this file to rewrite them."""

import re
from pathlib import Path

from panelweave.core.registry import registry
from panelweave.fitting import catalogue

DOCS = Path(__file__).resolve().parents[1] / "docs"


def code(names):
    return ", ".join(f"`{name}`" for name in names)


def mixes():
    lines = ["| Method | Slot | Takes |", "|---|---|---|"]
    methods = {n: m for n, m in registry.of("method").items() if m.__base__.__name__ == "Method"}
    for name, method in methods.items():
        takes = {f"`{key}`": catalogue.fitting_parts(method, key) for key in method.slots()}
        takes |= {kind: catalogue.served(method, kind) for kind in ("variance", "estimand")}
        lines += [f"| `{name}` | {slot} | {code(parts)} |" for slot, parts in takes.items()]
    return lines


def reference():
    lines, kind = [], None
    for part in (entry.part for entry in registry.entries()):
        if part.kind != kind:
            kind = part.kind
            lines += ["", f"### {kind.replace('_', ' ').capitalize()}s", ""]
            lines += ["| Name | Purpose | Options and defaults |", "|---|---|---|"]
        options = ", ".join(
            f"`{key} = {default}`" for key, _, default, _ in catalogue.options(part)
        )
        lines.append(f"| `{part.name}` | {part.purpose()} | {options} |")
    return lines[1:]


def rendered(page):
    section = {"composing.md": mixes, "reference.md": reference}[page]
    body = "\n".join(["<!-- generated -->", *section(), "<!-- end -->"])
    text = (DOCS / page).read_text("utf-8")
    return re.sub("<!-- generated -->.*<!-- end -->", lambda _: body, text, flags=re.DOTALL)


PAGES = ("composing.md", "reference.md")

if __name__ == "__main__":
    for name in PAGES:
        (DOCS / name).write_text(rendered(name), "utf-8")
