"""JSON Schema for configs, with every registered part in every slot."""

from typing import Any

from pydantic.json_schema import models_json_schema

from panelweave.config import Config
from panelweave.parts.hooks import HOOKS
from panelweave.parts.registry import registry
from panelweave.studies.config import CompareConfig, StudyConfig
from panelweave.studies.planning.config import PlanConfig


def config_schema(kind: str) -> dict[str, Any]:
    roots = {"fit": Config, "study": StudyConfig, "compare": CompareConfig, "plan": PlanConfig}
    root: Any = roots[kind]
    parts = [part for part_kind in HOOKS for part in registry.of(part_kind).values()]
    refs, whole = models_json_schema([(model, "validation") for model in (root, *parts)])
    definitions = whole["$defs"]

    def schema_of(model: Any) -> dict[str, Any]:
        schema: dict[str, Any] = definitions[refs[model, "validation"]["$ref"].rpartition("/")[2]]
        return schema

    for part in parts:
        schema_of(part).setdefault("properties", {})["name"] = {"const": part.name}
    for part_kind in HOOKS:
        known = registry.of(part_kind)
        names = [{"const": name, "description": part.purpose()} for name, part in known.items()]
        tables = [refs[part, "validation"] for part in known.values()]
        definitions[part_kind] = {"anyOf": [*names, *tables]}
    top = schema_of(root)
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **_linked({**top, **whole})}


def _linked(node: Any) -> Any:
    """Point each slot at the definition of its kind."""
    if isinstance(node, list):
        return [_linked(item) for item in node]
    if not isinstance(node, dict):
        return node
    linked = {key: _linked(value) for key, value in node.items() if key != "x-slot"}
    return {**linked, "$ref": f"#/$defs/{node['x-slot']}"} if "x-slot" in node else linked
