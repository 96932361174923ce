import _thread
import signal
import threading

import numpy as np
import pytest

import msm_jax as msm
from msm_jax._inference import planning, progress, runner
from msm_jax._posterior.record import Draws
from tests.support import Z, quick_fit


def test_a_default_run_doubles_while_the_chains_disagree(monkeypatch):
    monkeypatch.setattr(planning.Plan, "r_hat_goal", 9)
    first = msm.fit(Z[:50], progress_bar=False)
    verdicts = iter([10, 1])
    monkeypatch.setattr(runner, "_largest_r_hat", lambda _: next(verdicts))
    longer = msm.fit(Z[:50], progress_bar=False)
    assert "thinned by 4" in repr(longer)
    np.testing.assert_array_equal(longer.pdf_draws(0.0)[:, :250], first.pdf_draws(0.0)[:, 501::2])
    same_chain = quick_fit(Z[:50], num_chains=4, num_warmup=500, num_samples=1250, thinning=4)
    np.testing.assert_array_equal(longer.pdf_draws(0.0), same_chain.pdf_draws(0.0)[:, 250:])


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


def test_a_longer_run_keeps_the_thinned_later_half_of_its_draws():
    numbers = np.arange(8.0)
    lane = runner._Lane(None, Draws(None, numbers, None, {}))
    lane.make_room(6).locations[:] = -1
    assert numbers.tolist() == [5, 7] + [-1] * 6
