"""Every count that a user can set has a limit, so that an absurd one is refused at once."""

import pytest

import panelweave as pw
from panelweave.cli.schema import config_schema
from panelweave.parts.hooks import HOOKS
from panelweave.parts.registry import registry

# Whole numbers that name something, and so make nothing run longer.
NAMES = {"seed", "sheet", "format"}


def is_unlimited(schema):
    """Whether an option takes whole numbers of any size. Labels are no counts."""
    choices = schema.get("anyOf", [])
    if {"boolean", "number", "string"} <= {str(choice.get("type")) for choice in choices}:
        return False
    if schema.keys() & {"maximum", "exclusiveMaximum", "le", "lt", "enum", "const"}:
        return False
    items = [schema["items"]] if isinstance(schema.get("items"), dict) else []
    inner = [*choices, *items, *schema.get("prefixItems", [])]
    return schema.get("type") == "integer" or any(map(is_unlimited, inner))


def unlimited_options(schema):
    tables = {schema.get("title"): schema, **schema.get("$defs", {})}
    return {
        f"{title}.{key}"
        for title, table in tables.items()
        for key, option in table.get("properties", {}).items()
        if key not in NAMES and is_unlimited(option)
    }


@pytest.mark.parametrize("kind", HOOKS)
def test_every_count_of_every_part_has_a_limit(kind):
    schemas = [part.model_json_schema() for part in registry.of(kind).values()]
    assert schemas and not set().union(*map(unlimited_options, schemas))


@pytest.mark.parametrize("command", ["fit", "compare", "plan", "study"])
def test_every_count_of_every_config_has_a_limit(command):
    assert not unlimited_options(config_schema(command))


@pytest.mark.parametrize(
    ("options", "key"),
    [
        ({"variance": {"name": "placebo", "replications": 10**9}}, "variance.replications"),
        ({"anticipation": 10**30}, "anticipation"),
        ({"jobs": 10**6}, "jobs"),
        ({"estimands": {"name": "event", "balance": 10**30}}, "balance"),
        ({"method": "focus", "estimands": {"name": "forecast", "horizon": 10**9}}, "horizon"),
    ],
)
def test_the_refusal_names_the_option_and_its_limit(options, key):
    roles = {"unit": "store", "time": "week", "outcome": "sales", "treatment": "promo"}
    with pytest.raises(pw.PanelweaveError, match=rf"{key}: .* [0-9,]+; got"):
        pw.fit(pw.demo_data(), **roles, **options)
