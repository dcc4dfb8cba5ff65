import re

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
