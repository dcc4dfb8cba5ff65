"""Viewing or saving a result changes nothing, and a plugin's check joins every view."""

import attrs
import pytest

import panelweave as pw
from panelweave.parts.registry import registry


class FewDonors(pw.Diagnostic):
    """Counts the donors."""

    name, title = "few_donors", "Enough donors"
    least: int = 10

    def diagnose(self, fit, refits):
        count = len(fit.panel.pattern.controls)
        verdict = "caution" if count < self.least else "ok"
        return pw.Diagnosis(verdict, count, f"There are {count} donors.", {"trust": {"n": [count]}})


@pytest.fixture
def few_donors():
    pw.register(FewDonors)
    yield
    registry.unregister(FewDonors)


def test_a_result_saved_after_every_view_has_the_bytes_of_a_fresh_one(small, tmp_path):
    fresh, viewed = (small(estimands=["att", "event"]) for _ in range(2))
    names, warnings = fresh.table_names(), fresh.warnings
    repr(viewed), viewed.summary(verbose=True), viewed._repr_html_(), viewed.trust()
    viewed.plot("leave_one_out"), viewed.report(tmp_path / "report.html")
    viewed.tidy().pop("se")
    assert (viewed.table_names(), viewed.warnings) == (names, warnings)
    first, second = fresh.save(tmp_path / "fresh.json"), viewed.save(tmp_path / "viewed.json")
    assert first.read_bytes() == second.read_bytes()


def test_a_plugins_check_is_in_every_view_and_takes_options(small, few_donors, tmp_path):
    result = small()
    assert result.trust().set_index("check").verdict["few_donors"] == "caution"
    assert "Enough donors. There are 7 donors." in " ".join(result.summary().split())
    assert "There are 7 donors." in result.report(tmp_path / "report.html").read_text("utf-8")
    assert result.table("few_donors_trust").n.tolist() == [7]
    lenient = small(diagnostics=[{"name": "few_donors", "least": 5}])
    assert lenient.trust().set_index("check").verdict["few_donors"] == "ok"


def test_a_methods_table_with_a_reserved_name_is_kept_and_named_in_a_warning(small):
    class WithTable(type(pw.Method.build("did"))):
        name = "with_table"

        def fit(self, panel, request):
            return attrs.evolve(super().fit(panel, request), tables=(("trust", {"own": [1.0]}),))

    result = small(method=WithTable(), variance="none")
    assert result.table("plugin_trust").own.tolist() == [1.0]
    assert "table_renamed" in [warning.code for warning in result.warnings]
