import _thread
import signal
import threading

import pytest

from msm_jax._inference import progress
from tests.support import Z, quick_fit


def test_progress_bar(capsys):
    quick_fit(Z, progress_bar=True)
    shown = capsys.readouterr().err
    assert "1100/1100" in shown and "00:00 left" in shown
    quick_fit(Z)
    assert capsys.readouterr().err == ""


def test_ctrl_c_stops_the_chains(monkeypatch, request):
    # A process started in the background inherits an ignored SIGINT.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))
    once, stretches = threading.Lock(), []

    def interrupt(_, amount):
        stretches.append(amount)
        if once.acquire(blocking=False):
            _thread.interrupt_main()

    monkeypatch.setattr(progress.Progress, "advance", interrupt)
    with pytest.raises(KeyboardInterrupt):
        quick_fit(Z, num_chains=4, num_warmup=10**6)
    for thread in threading.enumerate():
        if thread.name.startswith("msm_jax"):
            thread.join()
    assert len(stretches) < 50
