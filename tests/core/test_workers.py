"""One seed gives the same numbers on threads, processes and a Dask cluster."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_array_equal

import mrf_stats as ms
from mrf_stats.portfolio import default_loss

BOOK = ms.MOExponential(ms.Exposure.sectors(np.arange(200) // 50), [0.02] * 200 + [0.01 * ms.Gamma(1.0)] * 5)
AMOUNTS = np.linspace(1, 2, 200)


def results(workers):
    loss = default_loss(BOOK, 3.0, AMOUNTS, size=30_000, random_state=1, workers=workers)
    fit = ms.MRFPareto.fit(ms.MRFPareto(2, 1.5).rvs(200, random_state=0))
    draws, refits = BOOK.rvs(20_000, random_state=1, workers=workers), fit.bootstrap(4, workers, random_state=1)
    return draws, loss.cte(0.99), loss.contributions(0.99, workers=workers), refits.samples


def assert_same(first, second):
    for a, b in zip(first, second):
        assert_array_equal(a, b)


def test_threads_and_processes():
    alone = results(1)
    assert_same(results(3), alone)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert_same(results(pool), alone)


@pytest.mark.filterwarnings("ignore:Sending large graph")
def test_a_dask_cluster_that_loses_a_worker():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "silence_logs": 50,
    }
    with LocalCluster(scheduler_port=0, **options) as cluster, Client(cluster) as client:
        executor, before = client.get_executor(), client.run(os.getpid)
        assert_same(results(executor), results(1))

        def kill_a_worker(done, total):
            if done == 2:
                os.kill(min(before.values()), 9)

        lost = default_loss(BOOK, 3.0, AMOUNTS, size=400_000, random_state=2, workers=executor, progress=kill_a_worker)
        client.wait_for_workers(2, timeout=60)
        assert min(before.values()) not in client.run(os.getpid).values()
    intact = default_loss(BOOK, 3.0, AMOUNTS, size=400_000, random_state=2)
    assert (lost.mean(), lost.cte(0.99)) == (intact.mean(), intact.cte(0.99))


def test_ctrl_c_cancels_what_has_not_started():
    futures = []

    class Recording(ThreadPoolExecutor):
        def submit(self, *arguments):
            futures.append(super().submit(*arguments))
            return futures[-1]

    def interrupt(done, total):
        raise KeyboardInterrupt

    with Recording(1) as pool, pytest.raises(KeyboardInterrupt):
        default_loss(BOOK, 3.0, size=1_000_000, workers=pool, progress=interrupt)
    assert sum(future.cancelled() for future in futures) > 0.8 * len(futures)


def test_progress_is_shown_when_asked(capsys):
    default_loss(BOOK, 3.0, size=20_000, progress=True)
    assert "100%" in capsys.readouterr().err
    default_loss(BOOK, 3.0, size=20_000)
    assert capsys.readouterr().err == ""
