import re

import numpy as np
import pandas as pd
import pytest

from data.small_tables import ROLES, saved, table
from panelweave.cli.check import check_text, preview_text
from panelweave.data.reading import read_panel
from panelweave.data.spec import DataConfig


def test_check_describes_the_panel_its_pattern_holes_and_methods():
    spec = DataConfig(**ROLES, treatment="d")
    text = check_text(read_panel(table(periods=[1, 2, 3, 9]).drop(1), spec), spec)
    for line in (
        "3 units by 4 periods",
        "gaps +3 to 9",
        r"from 3 +c \(2 periods before\)",
        r"1 cell missing \(8.3%\), 0 of them treated, in a",
        "sdid +applies",
    ):
        assert re.search(line, text), text


def test_check_says_why_a_method_does_not_apply():
    spec = DataConfig(**ROLES, treatment="d")
    text = check_text(read_panel(table(d=[0, 0, 1, 0] * 3), spec), spec)
    assert re.search("switch off +a, b, c", text)
    assert re.search("sdid +no: ", text)


def test_the_preview_suggests_roles(tmp_path):
    text = preview_text(DataConfig(path=saved(tmp_path, table().to_csv(index=False))))
    assert "12 rows, 4 columns" in text
    assert "--unit u --time t --outcome y --treatment d" in text


def likely(folder, frame, **options):
    text = preview_text(DataConfig(path=saved(folder, frame.to_csv(index=False)), **options))
    return text.partition("Likely: ")[2].strip(), text.partition("Candidates")[2]


def export(seed):
    """Twelve shops by eight years, among columns that only look like roles."""
    random = np.random.default_rng(seed)
    shop, year = np.arange(12).repeat(8), np.tile(np.arange(2011, 2019), 12)
    columns = {
        "n": np.arange(96) + 1700,
        "shuffled": random.permutation(96),
        "order_id": random.integers(10**8, 10**9, 96),
        "stamp": shop * 10_000 + year,
        "shop": shop + 2001,
        "region": shop % 3,
        "floor": random.uniform(50, 90, 12)[shop],
        "jahr": year,
        "prices": random.uniform(1, 2, 8)[year - 2011],
        "age": year - random.integers(1950, 2000, 12)[shop],
        "since": np.where(shop < 4, year - 2015, -1000),
        "post": year >= 2015,
        "group": shop < 4,
        "open": (shop < 4) & (year >= 2015),
        "takings": random.poisson(30, 96),
    }
    frame = pd.DataFrame(columns)[random.permutation(list(columns))]
    return frame.sample(frac=0.9, random_state=seed)


@pytest.mark.parametrize("seed", range(4))
def test_roles_follow_from_structure_in_any_order_of_rows_and_columns(tmp_path, seed):
    flags, _ = likely(tmp_path, export(seed))
    assert flags == "--unit shop --time jahr --outcome takings --treatment open"


def test_roles_that_structure_leaves_open_are_listed_and_not_suggested(tmp_path):
    frame = export(0).assign(cost=lambda f: f.takings / 7, rain=lambda f: f.takings > 30)
    flags, candidates = likely(tmp_path, frame.assign(first=2015 * frame.group))
    assert flags == "--unit shop --time jahr"
    assert re.search("takings, cost\n.*open, rain\n +adoption +first", candidates)
    plain = table([1, 2, 3], [1, 2, 3, 4]).set_axis(list("abcd"), axis=1)
    assert re.search("unit or time +a, b", likely(tmp_path, plain)[1])
    assert likely(tmp_path, plain, time="b")[0] == "--unit a --time b --outcome c --treatment d"
    flags, candidates = likely(tmp_path, pd.concat([table()] * 2))
    assert not flags and "no two columns" in candidates


@pytest.mark.parametrize(
    "name, flags",
    {
        "castle.csv": "--unit state --time year --treatment law",
        "store_sales.csv": "--unit store --time week --outcome sales",
        "kansas.csv": "--unit state --time year_qtr --outcome lngdpcapita --treatment treated",
        "quota.dta": "--unit country --time year --treatment quota",
        "covid.csv": "--unit country --time date",
    }.items(),
)
def test_suggestions_for_real_files_are_their_documented_roles(shared, name, flags):
    assert preview_text(DataConfig(path=shared / "data" / name)).endswith(f"Likely: {flags}\n")


def test_a_wide_table_is_checked_as_it_is_but_row_numbers_do_not_make_one(tmp_path):
    wide = table().pivot(index="u", columns="t", values="y").to_csv()
    assert "3 units by 4 periods" in preview_text(DataConfig(path=saved(tmp_path, wide)))
    long = table().set_axis(["v1", "v2", "v3", "v4"], axis=1)
    long.insert(0, "", range(1701, 1713))
    assert likely(tmp_path, long)[0] == "--unit v1 --time v2 --outcome v3 --treatment v4"
