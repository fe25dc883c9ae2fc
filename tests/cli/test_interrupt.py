"""Ctrl-C inside a compiled kernel, which numba reports as a SystemError."""

import pytest

from subst_env.cli import app


@pytest.mark.parametrize(
    ("cause", "outcome"), [(KeyboardInterrupt(), SystemExit), (ValueError(), SystemError)]
)
def test_only_an_interrupt_exits_quietly(cause, outcome, monkeypatch):
    def kernel():
        raise SystemError("returned a result with an exception set") from cause

    monkeypatch.setattr(app, "build_app", kernel)
    with pytest.raises(outcome):
        app.main([])
