"""Lost workers, killed parents and a lost scheduler. Only processes started here are ended."""

import json
import os
import signal
import subprocess
import sys
import time

import joblib
import pytest

import panelweave as pw
from panels import ROLES, staggered_frame
from panelweave_sdid.presets import Did
from studies.toys import config

ENVIRONMENT = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
PLACEBO = {"name": "placebo", "replications": 120}  # Too many for one batch, so workers start.


class Fatal(Did):
    """Ends any process that fits it, other than the one that made it."""

    name = "fatal"

    home: int

    def fit(self, panel, request):
        if os.getpid() != self.home:
            os._exit(9)
        return super().fit(panel, request)


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_a_lost_worker_is_one_refusal_in_a_fit_and_in_a_study():
    method = Fatal(home=os.getpid())
    with pytest.raises(pw.PanelweaveError, match=r"worker process was lost .* lower `jobs`\.$"):
        pw.fit(staggered_frame(), **ROLES, method=method, variance=PLACEBO, jobs=2)
    with pytest.raises(pw.PanelweaveError, match=r"worker process was lost .* resumes"):
        pw.study(config(methods=[method]), jobs=2)


@pytest.mark.parametrize("backend", ["multiprocessing", "threading"])
def test_the_callers_joblib_backend_changes_no_number(backend):
    def numbers(jobs):
        fitted = pw.fit(staggered_frame(), **ROLES, variance=PLACEBO, jobs=jobs)
        return fitted.se, pw.study(config(), jobs=jobs).summary.rmse.tolist()

    with joblib.parallel_config(backend=backend):
        assert numbers(2) == numbers(1)


@pytest.mark.skipif(os.name != "posix", reason="needs a parent's id to change when it ends")
def test_busy_and_idle_workers_end_with_a_killed_parent(tmp_path):
    psutil = pytest.importorskip("psutil")
    script = (
        "import pathlib, time; from panelweave.core.parallel import replicate;"
        f"mark = pathlib.Path({str(tmp_path / 'busy')!r});"
        "replicate(lambda number: (mark.touch(), time.sleep(100 * number)), 2, jobs=2)"
    )
    command = [sys.executable, "-c", script]
    with subprocess.Popen(command, env=ENVIRONMENT, stderr=subprocess.DEVNULL) as parent:
        try:
            wait_until((tmp_path / "busy").exists)
            children = psutil.Process(parent.pid).children()
        finally:
            parent.send_signal(signal.SIGKILL)

    def ended(child):
        try:
            return child.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    assert len(children) >= 2
    wait_until(lambda: all(map(ended, children)))


def test_a_lost_scheduler_is_one_message(tmp_path):
    distributed = pytest.importorskip("distributed")
    staggered_frame().to_csv(tmp_path / "data.csv")
    data = {"path": "data.csv", **ROLES}
    design = {"name": "sdid_placebo", "data": data, "treated_periods": 3, "assignment": "random"}
    table = config(designs=[design], methods=["did"], replications=10**6)
    (file := tmp_path / "study.json").write_text(json.dumps(table))
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        command = [sys.executable, "-m", "panelweave", "study", file, "--out", tmp_path]
        command += ["--scheduler", cluster.scheduler_address]
        process = subprocess.Popen(command, env=ENVIRONMENT, stderr=subprocess.PIPE, text=True)
        wait_until(
            lambda: (
                process.poll() is not None
                or any(file.read_bytes().count(b"\n") > 2 for file in tmp_path.glob("runs/*l"))
            )
        )

    with process:
        (line,) = [line for line in process.stderr if not line.startswith("runs: ")]
    assert process.returncode == 2
    assert line.startswith("Error: Lost the Dask cluster")
