"""Real worker processes. The Dask cluster listens on loopback only."""

import os
import socket
import subprocess
import sys
import threading
import time

import pytest

import panelweave as pw
from panelweave.studies import backends
from studies.toys import config

SCRIPT = """
import sys
import numpy as np
import panelweave as pw

@pw.register
class Own(pw.Design):
    name = "own"
    def draw(self, rng):
        arms = np.outer(np.arange(12) < 2, np.arange(9) > 5)
        panel = pw.Panel.of(rng.normal(size=arms.shape), arms)
        return pw.Draw(panel, pw.Estimand.build("att"), np.zeros(1))

@pw.register
class First(pw.WeightLearner):
    name = "first"
    def learn(self, problem):
        return pw.Weights(np.eye(problem.donors.shape[1], 1))

@pw.register
class Favourite(pw.VarianceEstimator):
    name = "favourite"
    def preference(self, fit, target):
        return 99.0
    def infer(self, fit, targets):
        return [pw.Inference.from_se(t.estimates, np.ones(1), fit.level, "one") for t in targets]

method = {"name": "sdid", "unit_weights": "first", "variance": "auto"}
config = {"replications": 6, "designs": ["own"], "methods": [method]}
alone = pw.study(config).summary
assert alone.failed[0] == 0 and round(alone.length[0], 2) == 3.92
assert pw.study(config, jobs=2).summary.equals(alone)
assert pw.study(config, scheduler=sys.argv[1]).summary.equals(alone)
"""


@pytest.fixture(scope="module")
def cluster():
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        env={"OPENBLAS_NUM_THREADS": "2", "OMP_NUM_THREADS": "2"},
    ) as started:
        started.wait_for_workers(2)
        yield started


def mixed(log, **changes):
    methods = [
        {"name": "logged", "log": str(log)},
        {"name": "sdid", "variance": ["jackknife", {"name": "placebo", "replications": 4}]},
        "flaky",
    ]
    return (
        config(designs=[{"name": "noise", "grid": {"units": [12, 60]}}], methods=methods) | changes
    )


def fits(log):
    """The process and the BLAS threads of each fit."""
    lines = log.read_text().splitlines() if log.exists() else []
    return [tuple(map(int, line.split())) for line in lines]


def test_one_worker_two_workers_and_dask_agree_exactly(cluster, tmp_path):
    table = mixed(log := tmp_path / "log")
    alone = pw.study(table)
    for where in ({"jobs": 2}, {"scheduler": cluster.scheduler_address}):
        log.unlink()
        study = pw.study(table, **where)
        assert study.summary.equals(alone.summary)
        assert study.to_json()["summary"] == alone.to_json()["summary"]
        assert study.warnings == alone.warnings
        assert len(fits(log)) == 16
        assert all(pid != os.getpid() and threads == 1 for pid, threads in fits(log))


def test_parts_registered_in_a_script_reach_every_worker(cluster, tmp_path):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    subprocess.run([sys.executable, script, cluster.scheduler_address], check=True, timeout=300)


def test_a_client_is_used_and_left_open_and_unused_jobs_are_a_warning(cluster):
    with cluster.get_client() as client:
        study = pw.study(config(jobs=2), scheduler=client)
        assert client.status == "running"
    assert "`jobs` was not used" in study.warnings[0]


def test_a_dask_worker_killed_mid_run_changes_nothing(cluster, tmp_path):
    psutil = pytest.importorskip("psutil")
    log, killed = tmp_path / "log", []
    table = mixed(log, replications=40, designs=[{"name": "noise", "pause": 0.02}])
    own = {nanny.pid for nanny in cluster.workers.values()}

    def kill_a_busy_worker():
        deadline = time.monotonic() + 120
        while len(fits(log)) < 8 and time.monotonic() < deadline:
            time.sleep(0.005)
        if (pid := fits(log)[-1][0]) in own:
            psutil.Process(pid).kill()
            killed.append(len(fits(log)))

    (killer := threading.Thread(target=kill_a_busy_worker)).start()
    study = pw.study(table, scheduler=cluster.scheduler_address)
    killer.join()
    assert killed[0] < 40
    assert study.summary.equals(pw.study(table).summary)


def test_a_scheduler_that_does_not_answer_is_refused(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(backends, "CONNECT_SECONDS", 0.2)
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        with pytest.raises(pw.PanelweaveError, match="Cannot reach a Dask scheduler"):
            pw.study(config(), scheduler=f"tcp://127.0.0.1:{held.getsockname()[1]}")


def test_without_dask_the_refusal_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(pw.PanelweaveError, match=r"panelweave\[dask\]"):
        pw.study(config(), scheduler="unused")
