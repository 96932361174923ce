"""Two `jax.distributed` processes on loopback share a study."""

import socket
import subprocess
import sys

import numpy as np
import pytest

import msm_jax as msm
from tests.end_to_end.test_fit_many import OPTIONS, PRIOR, YS, X
from tests.support import UNMIXED

pytestmark = [pytest.mark.slow, UNMIXED]

STUDY = YS + YS[:2]

HOST = """
import os, sys, threading, jax, numpy as np
address, rank, folder = sys.argv[1:]
jax.config.update("jax_num_cpu_devices", 1 + int(rank))
jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
import msm_jax as msm
from msm_jax._studies import hosts
from msm_jax._inference.tasks import Task
from tests.end_to_end.inference.test_hosts import OPTIONS, PRIOR, STUDY, X

hosts._ROLL_CALL_SECONDS = 0.05
inputs, begun, results = Task.inputs, [], {}
Task.inputs = lambda task: begun.append(task.number) or inputs(task)
study = lambda **options: msm.fit_many(STUDY, PRIOR, **OPTIONS, **options)
mortal = lambda post: os._exit(9) if os.getenv("DOOMED") and begun == [1, 3] else post.pdf(X)
%s
np.savez(f"{folder}/{rank}.npz", begun=begun, **results)
"""

LATE = """
results["whole"] = study().pdf(X)
from_all, alone = hosts._from_all, threading.Semaphore(0)

def watched(own):
    everyone = from_all(own)
    if everyone.tolist() == [[hosts._DONE], [hosts._WORKING]]:
        alone.release()
    return everyone

def late(post):
    # The first host ends, and is answered three times for each data set that the second has left.
    assert rank == "0" or all(alone.acquire(timeout=120) for _ in range(3))
    return post.pdf(X)

hosts._from_all = watched
results["late"] = study(summary=late)
try:
    study(summary=lambda post: 1 / (1 - int(rank)))
except Exception as error:
    results["error"] = repr(error)
"""

KILLED = """
os.environ["DOOMED"] = "yes"
study(summary=mortal, checkpoint=folder + "/study", max_memory=1)
"""

RESTARTED = """
results["kept"] = study(summary=mortal, checkpoint=folder + "/study")
"""


@pytest.fixture(scope="module")
def alone():
    return msm.fit_many(STUDY, PRIOR, **OPTIONS).pdf(X)


@pytest.fixture
def launch(tmp_path, request):
    def both(script):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            command = [sys.executable, "-c", HOST % script, f"127.0.0.1:{probe.getsockname()[1]}"]
        root = request.config.rootpath
        hosts = [subprocess.Popen([*command, rank, tmp_path], cwd=root) for rank in "01"]
        request.addfinalizer(lambda: [(host.kill(), host.wait()) for host in hosts])
        return hosts

    return both


def results_of(hosts, folder):
    assert [host.wait(300) for host in hosts] == [0, 0]
    with np.load(folder / "0.npz") as first, np.load(folder / "1.npz") as second:
        return dict(first), dict(second)


def test_hosts_give_the_results_of_one_although_one_is_late_and_hear_of_a_failure(
    alone, launch, tmp_path
):
    first, second = results_of(launch(LATE), tmp_path)
    assert set(first["begun"]) == {0, 2, 4} and set(second["begun"]) == {1, 3, 4}
    for results in (first, second):
        np.testing.assert_array_equal(results["whole"], alone)
        np.testing.assert_array_equal(results["late"], alone)
    assert "failed on host 1" in str(first["error"]) and "ZeroDivision" in str(second["error"])


def test_a_killed_host_loses_nothing(alone, launch, tmp_path):
    first, second = launch(KILLED)
    assert second.wait(300) == 9
    first.kill()
    first, second = results_of(launch(RESTARTED), tmp_path)
    assert 1 not in second["begun"] and 3 in second["begun"]
    for results in (first, second):
        np.testing.assert_array_equal(results["kept"], alone)
