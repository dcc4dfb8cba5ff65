"""What a user sees of long work, and of work that does not fit in memory."""

import io
import queue
import re
import sys
import threading
import time
import tracemalloc

import numpy as np
import pytest

import panelweave as pw
from panels import ROLES, staggered_frame
from panelweave.core import progress
from panelweave.core.late_start import alongside
from panelweave.core.memory import within_memory
from panelweave.toolkit import with_progress


def test_redirected_refits_report_their_count_and_the_time_left(monkeypatch, capsys):
    class Slow(pw.Method):
        name = "slow"

        def fit(self, panel, request):
            time.sleep(0.06)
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


@pytest.fixture
def next_line(monkeypatch):
    """A function that waits for a line of progress that was begun after the call."""
    lines = queue.Queue()
    monkeypatch.setattr(progress, "LINE_AFTER_SECONDS", 0.001)
    monkeypatch.setattr(progress, "_MOST_SECONDS_BETWEEN_LINES", 0.001)
    monkeypatch.setattr(progress, "print", lambda text, **_: lines.put(text), raising=False)

    def wait():
        while not lines.empty():
            lines.get()
        return [lines.get(timeout=60) for _ in range(2)][1]

    return wait


def reporting_method(next_line, seen, steps=0):
    """Difference in differences that notes the progress shown in each of its fits or steps."""

    class Reporting(pw.Method):
        name = "reporting"

        def fit(self, panel, request):
            seen.extend(next_line() for _ in with_progress(range(steps or 1), "folds"))
            return pw.Method.build("did").fit(panel, request)

    return Reporting()


def counts(lines):
    return [line.partition(" after")[0] for line in lines]


def test_a_first_fit_counts_its_steps_and_a_refit_is_counted_as_a_whole(next_line):
    seen, variance = [], {"name": "bootstrap", "replications": 2}
    method = reporting_method(next_line, seen, steps=2)
    pw.fit(staggered_frame(), **ROLES, method=method, variance=variance)
    assert counts(seen) == [
        *("folds: 0 of 2 done", "folds: 1 of 2 done"),
        *("bootstrap: 0 of 2 done", "bootstrap: 0 of 2 done"),
        *("bootstrap: 1 of 2 done", "bootstrap: 1 of 2 done"),
    ]
    assert seen[1].endswith(" left")


@pytest.mark.parametrize(
    ("check", "shown"),
    [
        ("leave_one_out", r"leave one out: [1-9] of \d+ done .* left"),
        ("placebo_in_space", r"placebos in space: [1-9] of \d+ done .* left"),
        ("placebo_in_time", r"placebo_time: still running"),
    ],
)
def test_checks_that_refit_report_their_progress(next_line, check, shown):
    seen, frame = [], staggered_frame(dates=(8,), units=7)
    result = pw.fit(frame, **ROLES, method=reporting_method(next_line, seen), variance="none")
    assert counts(seen) == ["fit: still running"]
    getattr(result, check)()
    assert any(re.match(shown, line) for line in seen)


def test_work_that_fails_leaves_no_report_behind(next_line):
    with progress.progress_bar("checks", None, True):
        with pytest.raises(ZeroDivisionError):
            [1 / step for step in with_progress([1, 0], "folds")]
        assert next_line().startswith("checks: still running")
    assert list(with_progress([1, 0], "folds")) == [1, 0]
    assert progress._WORKS.get() is None


def test_a_terminal_gets_one_bar_that_follows_the_work(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

        def write(self, text):
            for title, event in drawn.items():
                if title in text:
                    event.set()
            return super().write(text)

    drawn = {title: threading.Event() for title in ("fit: still running", "refits: 1 of 3")}
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(progress, "BAR_AFTER_SECONDS", 0.0)
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    with progress.progress_bar("fit", None, True):
        assert drawn["fit: still running"].wait(60)
        with progress.progress_bar("refits", 3, True) as advance:
            advance(1)
            assert drawn["refits: 1 of 3"].wait(60)
    assert sys.stderr is terminal


def test_a_task_runs_alongside_long_work_only_and_ends_with_it():
    started, ended = threading.Event(), []

    def task(finished):
        started.set()
        ended.append(finished.wait(60))

    with alongside(task, after=3600):
        pass
    assert not started.is_set()
    with alongside(task, after=0):
        assert started.wait(60) and not ended
    assert ended == [True]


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
