"""Run the tests against one mutant after another, each in a forked process.

A mutant meets only the tests that reach its statement, quickest first, until one fails. So it
takes a fraction of a second, where a new pytest process for each would take hours in all.
"""

import gc
import os
import signal
import sys
from collections import defaultdict
from importlib.machinery import SourceFileLoader
from types import CodeType

import coverage
import pytest

OPTIONS = ["-m", "not slow", "-p", "no:cacheprovider", "-p", "no:terminal"]
LONGEST_CPU_S = 60
SURVIVED, KILLED = 10, 11
"""Exit statuses that Python and pytest do not use, so that a crash never counts as either."""


class Runner:
    """A pytest plugin. It runs the tests once as they are, and then calls `play(self)`."""

    def __init__(self, play):
        self._play = play
        self._seconds = defaultdict(float)

    def pytest_runtest_logreport(self, report):
        self._seconds[report.nodeid] += report.duration

    def pytest_runtestloop(self, session):
        self._session, measured = session, coverage.Coverage(data_file=None, branch=False)
        measured.start()
        for item in session.items:
            measured.switch_context(item.nodeid)
            item.ihook.pytest_runtest_protocol(item=item, nextitem=None)
        measured.stop()
        if session.testsfailed:
            pytest.exit("the tests fail with no mutant; run make coverage", 1)
        data = measured.get_data()
        self._reached = {path: data.contexts_by_lineno(path) for path in data.measured_files()}
        gc.freeze()
        self._play(self)
        return True

    def survives(self, mutant, tree):
        sys.stdout.flush()
        if (pid := os.fork()) == 0:
            try:
                signal.setitimer(signal.ITIMER_PROF, LONGEST_CPU_S)
                run = self._run_in_place if mutant.function else self._run_afresh
                run(mutant, mutant.compile(tree))
            finally:
                os._exit(1)
        status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
        if status not in (SURVIVED, KILLED, -signal.SIGPROF):
            raise RuntimeError(f"exit status {status} for {mutant.name}")
        return status == SURVIVED

    def _run_in_place(self, mutant, code):
        """Give the function its new code, so that every module that imported it has the mutant."""
        path = str(mutant.path)
        [target] = [m for m in sys.modules.values() if getattr(m, "__file__", None) == path]
        for name in mutant.function.split("."):
            target = vars(target)[name]
            [code] = [c for c in code.co_consts if isinstance(c, CodeType) and c.co_name == name]
        getattr(target, "fget", target).__code__ = code
        reaching = {test for line in mutant.lines for test in self._reached[path].get(line, ())}
        items = [item for item in self._session.items if item.nodeid in reaching]
        self._session.config.pluginmanager.register(_UntilFailure(self._seconds))
        _run(items, self._seconds)

    def _run_afresh(self, mutant, code):
        """A constant is copied when it is imported, so all that uses it is imported again."""
        for name in list(sys.modules):
            if name.startswith(("jarwatch_protection", "jarwatch_edge", "tests")):
                del sys.modules[name]
        get_code = SourceFileLoader.get_code
        SourceFileLoader.get_code = lambda loader, name: (
            code if loader.path == str(mutant.path) else get_code(loader, name)
        )
        pytest.main([*self._session.config.args, *OPTIONS], plugins=[_UntilFailure(self._seconds)])


class _UntilFailure:
    def __init__(self, seconds):
        self._seconds = seconds

    def pytest_runtestloop(self, session):
        _run(session.items, self._seconds)

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_makereport(self, call):
        if call.excinfo:
            os._exit(KILLED)

    def pytest_collectreport(self, report):
        if report.failed:
            os._exit(KILLED)


def _run(items, seconds):
    for item in sorted(items, key=lambda item: seconds[item.nodeid]):
        item.ihook.pytest_runtest_protocol(item=item, nextitem=None)
    os._exit(SURVIVED)
