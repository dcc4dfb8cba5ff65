"""What a user sees of long work, and of work that does not fit in memory."""

import re
import time
import tracemalloc

import numpy as np
import pytest

import panelweave as pw
from panels import ROLES, staggered_frame
from panelweave.core import progress
from panelweave.core.memory import within_memory


def test_redirected_refits_report_their_count_and_the_time_left(monkeypatch, capsys):
    class Slow(pw.Method):
        name = "slow"

        def fit(self, panel, request):
            time.sleep(0.03)
            return pw.Method.build("did").fit(panel, request)

    monkeypatch.setattr(progress, "LINE_AFTER_SECONDS", 0.02)
    monkeypatch.setattr(progress, "_MOST_SECONDS_BETWEEN_LINES", 0.02)
    variance = {"name": "bootstrap", "replications": 8}
    pw.fit(staggered_frame(), **ROLES, method=Slow(), variance=variance)
    printed = capsys.readouterr()
    assert not printed.out and "\r" not in printed.err
    assert re.search(
        r"^bootstrap: [1-7] of 8 done after \d+ s, about \d+ s left$", printed.err, re.M
    )


def test_quick_work_prints_nothing(capsys):
    with progress.progress_bar("refits", 3, True) as advance:
        advance(3)
    assert capsys.readouterr() == ("", "")


def test_running_out_of_memory_is_a_refusal_that_names_options():
    class Greedy(pw.Method):
        name = "greedy"

        def fit(self, panel, request):
            return np.empty(2**57)

    with pytest.raises(pw.PanelweaveError, match=r"ran out of memory.*`method`"):
        pw.fit(staggered_frame(), **ROLES, method=Greedy())


def test_a_need_that_is_known_to_be_too_large_is_refused_before_any_work():
    refusal = pytest.raises(pw.PanelweaveError, match=r"1,000,000 GB.*Lower `runs`")
    with refusal, within_memory("The study", "Lower `runs`.", 1e15):
        pytest.fail("The work began.")


def test_augmented_weights_hold_no_matrix_that_is_square_in_the_periods():
    periods = 4000
    y = np.random.default_rng(0).normal(size=(9, periods)).cumsum(axis=1)
    tracemalloc.start()
    pw.fit(y, treated=[0], start=periods - 10, method="ascm", variance="none")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * periods**2
