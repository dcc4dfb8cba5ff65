"""Named data sets. Downloads go to a server on loopback, and never to the published addresses."""

import hashlib
import http.server
import threading
from functools import partial
from typing import ClassVar

import pandas as pd
import pooch
import pytest
from click.testing import CliRunner

import panelweave as pw
from data.small_tables import ROLES, VALUES, table
from panelweave.cli.datasets import data
from panelweave.parts.registry import registry

CONTENT = table().to_csv(index=False).encode()


@pytest.fixture(autouse=True)
def offline(monkeypatch, tmp_path):
    retrieve = pooch.retrieve

    def on_loopback(url, *arguments, **options):
        assert url.startswith("http://127.0.0.1:")
        return retrieve(url, *arguments, **options)

    monkeypatch.setattr(pooch, "retrieve", on_loopback)
    monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("PANELWEAVE_DATA", raising=False)


@pytest.fixture
def at_hand(monkeypatch, shared):
    monkeypatch.setenv("PANELWEAVE_DATA", str(shared / "data"))


@pytest.fixture
def server(tmp_path):
    """Publishes `tmp_path / "tiny.csv"` as the data set `tiny`."""
    (tmp_path / "tiny.csv").write_bytes(CONTENT)
    handler = partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as host:
        threading.Thread(target=host.serve_forever, args=[0.01], daemon=True).start()

        @pw.register
        class Tiny(pw.Dataset):
            """Three units."""

            name, file, cite = "tiny", "tiny.csv", "Made up"
            url = f"http://127.0.0.1:{host.server_port}/tiny.csv"
            sha256 = hashlib.sha256(CONTENT).hexdigest()
            roles: ClassVar = {**ROLES, "treatment": "d"}

        yield host
        host.shutdown()
        registry.unregister(Tiny)


def test_a_download_is_cached(server, tmp_path):
    frame = pw.datasets.load("tiny")
    pd.testing.assert_frame_equal(frame, table())
    assert frame.attrs["citation"] == "Made up"
    (tmp_path / "tiny.csv").unlink()
    assert (pw.read_panel(None, pw.DataConfig(dataset="tiny")).y == VALUES).all()


def test_a_download_with_the_wrong_hash_is_refused_and_not_kept(server, tmp_path):
    (tmp_path / "tiny.csv").write_bytes(CONTENT + b"x")
    with pytest.raises(pw.PanelweaveError, match="hash differs"):
        pw.datasets.load("tiny")
    assert not list((tmp_path / "cache").iterdir())


def test_without_a_network_the_refusal_names_the_folder_that_serves_instead(
    server, tmp_path, monkeypatch
):
    server.shutdown()
    server.server_close()
    with pytest.raises(pw.PanelweaveError, match=r"tiny\.csv in a folder.*PANELWEAVE_DATA"):
        pw.datasets.load("tiny")
    monkeypatch.setenv("PANELWEAVE_DATA", str(tmp_path))
    assert len(pw.datasets.load("tiny")) == 12
    (tmp_path / "tiny.csv").write_bytes(CONTENT + b"x")
    with pytest.raises(pw.PanelweaveError, match="hash differs"):
        pw.datasets.load("tiny")


def test_the_built_in_sets_are_the_pinned_files_and_their_roles_read_them(at_hand, shared):
    listed = pw.datasets.list().set_index("name")
    for source in pd.read_csv(shared / "reference" / "sources.csv").itertuples():
        about = listed.loc[source.name]
        assert about.url.endswith(f"/{source.github_repository}/{source.commit}/{source.path}")
        assert about.citation
        panel = pw.read_panel(None, pw.DataConfig(dataset=source.name))
        frame = pw.datasets.load(source.name)
        assert (panel.y == pw.read_panel(frame, pw.DataConfig(**about.roles)).y).all()
        assert panel.y.size == len(frame)


def test_a_config_overrides_the_usual_roles_and_its_resolved_form_runs_again(at_hand):
    result = pw.run({"data": {"dataset": "prop99"}, "variance": "none"})
    assert result.att == pytest.approx(-15.6, abs=0.05)
    assert (result.config["data"]["dataset"], result.config["data"]["path"]) == ("prop99", None)
    assert pw.run(result.config).att == result.att
    other = pw.DataConfig(dataset="prop99", treated="Utah", start=1980)
    assert other.treatment is None
    assert pw.DataConfig(**other.to_config()) == other
    assert pw.DataConfig(dataset="prop99_predictors", treated="Utah").start == 1989
    untreated = pw.DataConfig(dataset="prop99_predictors", treated="")
    assert (untreated.treated, untreated.start) == (None, None)
    assert pw.DataConfig(**untreated.to_config()) == untreated


@pytest.mark.parametrize(
    "options, message",
    [
        ({"dataset": "prop9"}, "Did you mean 'prop99'"),
        ({"dataset": "cps", "path": "x"}, "Give one"),
    ],
)
def test_a_wrong_name_or_two_sources_are_refused(options, message):
    with pytest.raises(pw.PanelweaveError, match=message):
        pw.DataConfig(**options)


def test_the_command_lists_the_sets_and_writes_one_out(server, tmp_path):
    run = partial(CliRunner().invoke, data, catch_exceptions=False)
    assert "Three units." in run([]).stdout
    assert run(["tiny"]).stdout.splitlines() == CONTENT.decode().splitlines()
    run(["tiny", "--out", str(tmp_path / "out"), "--original"])
    assert (tmp_path / "out" / "tiny.csv").read_bytes() == CONTENT
    (tmp_path / "mine.csv").write_text("my own work")
    with pytest.raises(pw.PanelweaveError, match="holds other data"):
        run(["tiny", "--out", str(tmp_path / "mine.csv")])
