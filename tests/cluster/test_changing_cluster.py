"""Dask clusters whose workers come and go."""

import collections
import time

import numpy as np
import pytest

import nlident as nl
from dynamic_cases import SPRING, assert_same_fit, experiment
from nlident.cluster import workers

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")

U = np.linspace(0, 3, 20)
DECAY = nl.StaticModel(
    lambda u, p: p.a * np.exp(-p.k * u[0]), {"a": nl.Param(1, 0, 5), "k": nl.Param(2, 0.1, 3)}
)


def decaying(seed):
    return nl.Data(2 * np.exp(-0.7 * U) + np.random.default_rng(seed).normal(0, 0.01, 20), U)


@pytest.fixture
def client(monkeypatch):
    monkeypatch.setattr(workers, "_LOOK_INTERVAL", 0.02)
    options = {"threads_per_worker": 1, "processes": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=1, protocol="tcp", host="127.0.0.1", **options
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def grow(client):
    if len(client.nthreads()) < 2:
        client.cluster.scale(2)
        client.wait_for_workers(2)
        time.sleep(0.05)


def tasks_done(client):
    return sorted(worker.state.executed_count for worker in client.cluster.workers.values())


@pytest.mark.parametrize("kind", ["local", "delayed", "external"])
def test_a_worker_that_joins_during_a_fit_takes_part(client, kind):
    load = dask.delayed(decaying) if kind == "delayed" else decaying
    model = DECAY
    if kind == "external":
        model = nl.ExternalModel(lambda p, data: p.a * np.exp(-p.k * data.u), DECAY.params)
    result = nl.fit(model, [load(0), load(1)], executor=client, callback=lambda _: grow(client))
    assert_same_fit(result, nl.fit(model, [decaying(0), decaying(1)]), 1e-7)
    assert tasks_done(client)[0] > 3


def test_it_also_takes_starts_that_are_waiting(client, monkeypatch):
    submit, submitted = workers.Dask.keep_beside, collections.Counter()

    def counted(self, call, futures, address):
        submitted[address] += 1
        if submitted.total() == 4:
            grow(client)
        return submit(self, call, futures, address)

    monkeypatch.setattr(workers.Dask, "keep_beside", counted)
    result = nl.fit(DECAY, decaying(0), "multistart", starts=12, executor=client)
    assert result.params == nl.fit(DECAY, decaying(0), "multistart", starts=12).params
    assert tasks_done(client)[0] > 2


def test_the_starts_of_delayed_data_run_on_the_workers(client, monkeypatch):
    gather, trips = client.gather, []
    monkeypatch.setattr(client, "gather", lambda futures: trips.append(1) or gather(futures))
    data = [dask.delayed(decaying)(seed) for seed in range(2)]
    result = nl.fit(DECAY, data, "multistart", executor=client)
    assert_same_fit(result, nl.fit(DECAY, [decaying(0), decaying(1)], "multistart"), 1e-7)
    assert len(trips) < 20


@pytest.mark.parametrize("when", ["before", "during"])
def test_scattered_data_that_are_lost_are_named(client, when):
    grow(client)
    addresses = sorted(client.nthreads())
    data = [client.scatter(experiment(i), workers=[at]) for i, at in enumerate(addresses)]

    def lose(_=None):
        if addresses[1] in client.nthreads():
            worker = next(w for w in client.cluster.workers.values() if w.address == addresses[1])
            client.sync(worker.close)

    if when == "before":
        lose()
    with pytest.raises(nl.DataError, match="experiment 1 is no longer on the cluster"):
        nl.fit(SPRING, data, executor=client, callback=lose)
