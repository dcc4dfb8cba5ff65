import pytest

from data.small_tables import saved
from panelweave.core.errors import PanelweaveError
from panelweave.data.config_file import load_config

TEXTS = {
    "toml": 'seed = 1\n[data]\nunit = "État"\n',
    "yaml": "seed: 1\ndata:\n  unit: État\n",
    "json": '{"seed": 1,\n"data": {"unit": "État"}}\n',
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize("ending", ["\n", "\r\n"])
@pytest.mark.parametrize("suffix", TEXTS)
def test_configs_load_however_they_were_saved(tmp_path, suffix, ending, encoding):
    content = TEXTS[suffix].replace("\n", ending).encode(encoding)
    assert load_config(saved(tmp_path, content, f"c.{suffix}")) == {
        "seed": 1,
        "data": {"unit": "État"},
    }


def test_yaml_keeps_labels_as_typed_and_reads_exponents(tmp_path):
    path = saved(tmp_path, "a: &x [NO, 007, 2020-01-31, 1e-6, true, 12]\nb: *x", "c.yml")
    items = ["NO", "007", "2020-01-31", 1e-6, True, 12]
    assert load_config(path) == {"a": items, "b": items}


NESTED = "a0: &a0 [1, 1]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(40))


@pytest.mark.parametrize(
    "suffix, text, message",
    [
        ("yaml", NESTED, "aliases expand"),
        ("yaml", "a: &a [*a]", "nested too deeply"),
        ("yaml", "a: !!python/object/apply:builtins.len [[]]", "could not determine a constructor"),
        ("yaml", "data:\n  unit: a\n  unit: b", r"data\.unit is given twice"),
        ("yaml", "a: 1\nb: [", "line 2"),
        ("yaml", "- 1", "table of keys"),
        ("json", '{"data": {"unit": 1, "unit": 2}}', r"data\.unit is given twice"),
        ("json", "[" * 5000 + "]" * 5000, "nested too deeply"),
        ("toml", 'seed = 1\npath = "C:\\Users"', "line 2.*forward slashes"),
        ("toml", "unit = \u201ca\u201d", "straight quotes"),
        ("ini", "", r"\.toml"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_configs_are_refused_with_their_cause(tmp_path, suffix, text, message):
    with pytest.raises(PanelweaveError, match=message):
        load_config(saved(tmp_path, text, f"c.{suffix}"))


def test_a_legacy_code_page_passes_only_in_comments(tmp_path):
    assert load_config(saved(tmp_path, "# État\na = 1".encode("cp1252"), "c.toml")) == {"a": 1}
    with pytest.raises(PanelweaveError, match="Save it as UTF-8"):
        load_config(saved(tmp_path, TEXTS["toml"].encode("cp1252"), "c.toml"))
