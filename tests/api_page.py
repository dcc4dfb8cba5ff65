"""A MkDocs hook: the built API page ends with the whole docstring of each name that it lists."""

import re


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri != "api.md":
        return markdown
    sections = [markdown]
    for module, table in re.findall(r"^## `(\S+)`\n(.*?)(?=^## |\Z)", markdown, re.M | re.S):
        sections.append(f"## `{module}` in full")
        sections += [f"::: {module}.{name}" for name in re.findall(r"^\| `(\w+)", table, re.M)]
    return "\n\n".join(sections)
