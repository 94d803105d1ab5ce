"""Dask arrays, on a cluster of two processes on loopback."""

import os
import signal
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from sklearn import clone

import tarp_gpu
from tarp_gpu.audit import rows
from tarp_gpu.method.novelty import learning
from tarp_gpu.sources import shards
from tarp_gpu.sources.shards import Sharded
from tests.sources.models import MODELS, assert_same_model, outputs


@pytest.fixture(scope="module")
def client():
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    )
    with cluster, Client(cluster) as client:
        yield client


@pytest.mark.parametrize("name", MODELS)
def test_shards_give_the_dense_model_and_stay_on_the_workers(client, small, monkeypatch, name):
    X, y = small[:2]
    X = X.copy()
    X[3, ::7] = np.nan
    read = Sharded.read

    def read_only_the_watched(source, columns):
        block = read(source, columns)
        assert block.shape[1] <= learning.WATCHED_COLUMNS, "X travelled to the client"
        return block

    monkeypatch.setattr(learning, "WATCHED_COLUMNS", 12)
    monkeypatch.setattr(rows.some_columns, "__defaults__", (12,))
    monkeypatch.setattr(Sharded, "read", read_only_the_watched)
    assert_same_model(name, da.from_array(X, chunks=(20, 130)).persist(), X, y)


def test_a_value_that_is_not_finite_is_located_across_shards(client, small):
    X, y = small[:2]
    X = X.copy()
    X[7, 222] = np.inf
    with pytest.raises(ValueError, match="infinity at row 7, column 222"):
        tarp_gpu.TARPRegressor().fit(da.from_array(X, chunks=(50, 100)), y)


def test_a_saved_pcr_model_needs_no_cluster(client, small, tmp_path):
    X, y, X_new, _ = small
    model = clone(MODELS["pcr_of_rows"]).fit(da.from_array(X, chunks=(50, 100)), y)
    model.save(tmp_path / "model")
    assert_allclose(outputs(tarp_gpu.load(tmp_path / "model"), X_new), outputs(model, X_new))


@pytest.mark.parametrize("fatal_read", [1, 2])  # during the scan, and during a later stage
def test_a_killed_worker_changes_nothing(client, small, tmp_path, monkeypatch, fatal_read):
    monkeypatch.setattr(shards, "_HELD_SHARE", 0)  # as if X were too large to keep
    X, y = small[:2]
    log = str(tmp_path / "reads")  # the ID of each process that reads the second shard

    def read(block, block_id=None):
        if block_id == (0, 1):
            with open(log, "a") as file:
                file.write(f"{os.getpid()}\n")
            if len(Path(log).read_text().split()) == fatal_read:
                os.kill(os.getpid(), signal.SIGKILL)
        return block

    lazy = da.from_array(X, chunks=(50, 100)).map_blocks(read, meta=X[:0, :0])
    assert_same_model("rp", lazy, X, y)
    readers = Path(log).read_text().split()
    assert readers[fatal_read - 1] not in readers[fatal_read:]
    assert len(readers) > fatal_read


@pytest.mark.parametrize("scheduler", ["synchronous", "cluster"])
def test_a_lazy_array_is_computed_once(client, small, tmp_path, scheduler):
    X, y = small[:2]
    log = tmp_path / "reads"  # a character for each chunk that is computed

    def read(block):
        with open(log, "a") as file:
            file.write("x")
        return block

    lazy = da.from_array(X, chunks=(25, 100)).map_blocks(read, meta=X[:0, :0])
    with dask.config.set(scheduler=client if scheduler == "cluster" else scheduler):
        tarp_gpu.TARPClassifier(n_replicates=4).fit(lazy, y > y.mean())
    assert len(log.read_text()) == lazy.npartitions


def test_chunks_lost_with_their_client_are_named(client, small):
    X, y = small[:2]
    with Client(client.scheduler.address, set_as_default=False) as other:
        lost = other.persist(da.from_array(X, chunks=(50, 100)) + 1)
    with pytest.raises(ValueError, match="client that has been closed"):
        tarp_gpu.TARPRegressor().fit(lost, y)
