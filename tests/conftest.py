import pytest
from hypothesis import settings

from mlsa_rs._runtime.engine import Engine
from mlsa_rs._runtime.session import Session

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "work.json"


@pytest.fixture
def units(monkeypatch):
    """Counts units and calls, and interrupts the run when the count reaches `units.limit`."""
    outputs, run, means = Session.outputs, Session.run, Engine.means

    def count():
        counted.done += 1
        if counted.done == counted.limit:
            raise KeyboardInterrupt

    def counted(self, work):
        for output in outputs(self, work):
            count()
            yield output

    def counted_calls(self, tasks, *, timed=False):
        for output in run(self, tasks, timed=timed):
            if timed:
                count()
            yield output

    def counted_payoffs(self, key, index, batch, rows, paths):
        counted.payoffs += len(rows) * paths
        return means(self, key, index, batch, rows, paths)

    counted.done, counted.payoffs, counted.limit = 0, 0, None
    monkeypatch.setattr(Session, "outputs", counted)
    monkeypatch.setattr(Session, "run", counted_calls)
    monkeypatch.setattr(Engine, "means", counted_payoffs)
    return counted
