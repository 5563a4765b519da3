"""A real Ray on loopback: a head with no cores, and two worker nodes."""

import json
import os
import socket
import subprocess
import time

import pytest
import ray
from ray.cluster_utils import Cluster
from support import COMMAND, gpuwm, manifest, photos, tree

from gpuwm import GpuwmError, embed_dataset

NODE = {"node_ip_address": "127.0.0.1", "object_store_memory": 100 << 20, "num_gpus": 0}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    # Without a cluster file in its home, Ray asks cloud metadata servers where it runs, even with statistics off.
    home = tmp_path_factory.mktemp("home")
    (home / "ray_bootstrap_config.yaml").write_text("max_workers: 2\n")
    with pytest.MonkeyPatch.context() as patch, socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))  # Ray also reports that statistics are off
        patch.setenv("RAY_USAGE_STATS_REPORT_URL", f"http://127.0.0.1:{deaf.getsockname()[1]}/")
        patch.setenv("HOME", str(home))
        cluster = Cluster(initialize_head=True, head_node_args={"num_cpus": 0, "include_dashboard": False, **NODE})
        for _ in range(2):
            cluster.add_node(num_cpus=1, **NODE)
        yield cluster
        cluster.shutdown()


def test_ray_gives_the_files_and_ids_of_one_machine(cluster, mixed, key_file, tmp_path):
    source, expected = mixed
    gpuwm("embed", source, tmp_path / "out", "--key", key_file, "--ray", cluster.address)
    assert tree(tmp_path / "out") == tree(expected) and manifest(tmp_path / "out") == manifest(expected)
    assert "45 of 45" in gpuwm("extract", tmp_path / "out", "--key", key_file, "--ray", cluster.address).stderr
    trace = ["trace", tmp_path / "out/a.tar", "--source", source, "--manifest", expected, "--key", key_file]
    assert "Matched 4 of 4" in gpuwm(*trace, "--ray", cluster.address).stdout
    on_gpus = ["extract", source, "--ray", cluster.address, "--backend", "cuda"]
    said = gpuwm(*on_gpus, code=2, env=os.environ | {"GPUWM_GPU_WAIT": "1"}).stderr
    assert "waiting up to 1 s" in said and "cluster has no GPU" in said


def test_copies_for_several_are_made_and_verified(cluster, mixed, key_file, tmp_path):
    options = ["--key", key_file, "--ray", cluster.address]
    gpuwm("embed", mixed[0], tmp_path / "copies", "--label", "alice", "--label", "bob", *options)
    gpuwm("embed", mixed[0], tmp_path / "bob", "--label", "bob", "--key", key_file)
    assert tree(tmp_path / "copies/bob") == tree(tmp_path / "bob")
    assert "is as recorded" in gpuwm("verify", tmp_path / "copies/alice", "--deep", *options).stdout


def test_a_node_that_is_killed_midway_changes_nothing(cluster, marker, key_file, tmp_path):
    source, target = photos(tmp_path / "source", 1200), tmp_path / "out"
    job = subprocess.Popen([*COMMAND, "embed", source, target, "--key", key_file, "--ray", cluster.address])
    while job.poll() is None and len(list(target.glob("*.jpg"))) < 400:
        time.sleep(0.01)
    assert job.poll() is None
    cluster.remove_node(next(iter(cluster.worker_nodes)), allow_graceful=False)
    assert job.wait(300) == 0
    embed_dataset(source, tmp_path / "expected", marker)
    assert tree(target) == tree(tmp_path / "expected") and manifest(target) == manifest(tmp_path / "expected")


def test_rays_news_of_a_dead_node_stays_out_of_the_rows(cluster, key_file, tmp_path):
    source, doomed = photos(tmp_path / "source", 600), cluster.add_node(num_cpus=1, **NODE)
    command = [*COMMAND, "extract", source, "--key", key_file, "--json", "--ray", cluster.address]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as job:
        lines = [job.stdout.readline()]
        cluster.remove_node(doomed, allow_graceful=False)
        lines += job.stdout
    assert job.returncode == 1
    assert len({json.loads(line)["path"] for line in lines}) == len(lines) == 600


def test_a_lost_connection_names_the_cluster(cluster, marker, tmp_path, monkeypatch):
    def broken(*_, **__):
        raise OSError("Broken pipe")  # what Ray raises when the node that this process is attached to dies

    monkeypatch.setattr(ray, "wait", broken)
    with pytest.raises(GpuwmError, match=f"{cluster.address}: lost the connection to Ray: Broken pipe"):
        embed_dataset(photos(tmp_path / "source", 2), tmp_path / "out", marker, ray=cluster.address)
