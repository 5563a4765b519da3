"""Grants cannot be forged, damaged records mend, and downloads are accounted for."""

import contextlib
import gzip
import json
import random
import subprocess
from http.client import IncompleteRead
from pathlib import Path

import pytest
from archives import tarred
from serving import AS_A_USER, Server, wait_until
from support import COMMAND, gpuwm, jpeg, put


@pytest.fixture
def server(tmp_path, key_file):
    put(tmp_path / "src", {"0.jpg": jpeg(0), "b/1.jpg": jpeg(1), "a.tar": tarred({"2.jpg": jpeg(2)})})
    return Server(tmp_path, key_file)


def test_an_edited_grant_opens_nothing(server):
    alice = server.grant("alice")
    bob = server.grant("bob")
    path = next(server.folder.rglob(f"{bob['access_key']}.grant"))
    path.write_text(path.read_text().replace("bob", "alice"))
    assert alice["secret_key"] != bob["secret_key"]
    with server.running():
        assert server.get(alice, "0.jpg")[0] == 200
        assert server.get(bob, "0.jpg")[0] in (401, 403)


def test_a_grant_may_open_a_part(server):
    grant = server.grant("alice", "--only", "b/")
    with server.running():
        assert set(server.download(grant)) == {"b/1.jpg"}
        assert server.get(grant, "0.jpg")[0] in (403, 404)


KINDS = ["*.layout", "*.sources", "parts/*/*.jsonl", "*.members", "job.json", "source.json", "*.lock", "*.release"]
KINDS += ["downloads/*/*.jsonl", "*.taker", "tmp/gpuwm-*/*"]
NEVER_REPLACED = ["*.lock", "parts/*/*.jsonl"]  # another process may hold the one, and rows cannot be made again
DAMAGES = {"remove": Path.unlink, "empty": lambda path: path.write_bytes(b""), "lock": lambda path: path.chmod(0)}


def served(server, grant, right):
    """Return the files that come. Any other answer must be an error, or be cut short."""
    names = set()
    for name, data in right.items():
        with contextlib.suppress(IncompleteRead, ConnectionError):
            status, body, _ = server.get(grant, name)
            assert (status, body) == (200, data) or status >= 400, name
            names |= {name} if status == 200 else set()
    return names


def listed(server, grant):
    return {each["Key"] for each in server.s3(grant).list_objects_v2(Bucket="data")["Contents"]}


@pytest.mark.parametrize("damage", DAMAGES)
def test_a_running_server_outlasts_damage_to_each_file_that_it_stores(server, damage):
    dice = random.Random(damage)
    put(server.folder / "src", {"c.tar.gz": gzip.compress(tarred({"3.jpg": jpeg(3)}))})
    alice = server.grant("alice")
    with server.running("--rescan", "0.1", "--release", "first"):
        right = server.download(alice)
        wait_until(lambda: any(server.folder.rglob("downloads/*/*.jsonl")))
        for number, kind in enumerate(dice.sample(KINDS, len(KINDS))):
            wait_until(lambda kind=kind: any(server.folder.rglob(kind)))
            path = dice.choice(sorted(server.folder.rglob(kind)))
            DAMAGES[damage](path)
            assert served(server, alice, right) >= {"0.jpg", "b/1.jpg"}, kind
            wait_until(lambda: served(server, alice, right) == set(right))
            if kind in NEVER_REPLACED and damage == "lock":
                path.chmod(0o600)
            put(server.folder / "src", {f"{number}.txt": b"new"})
            wait_until(lambda number=number: f"{number}.txt" in listed(server, alice))
        server.get(alice, "0.txt")
    logs = [path for path in server.folder.rglob("downloads/*/*.jsonl") if path.stat().st_mode & 0o400]
    assert any('"0.txt"' in path.read_text() for path in logs)


@pytest.mark.parametrize("damage", DAMAGES)
def test_a_server_starts_on_damaged_records(server, damage):
    dice = random.Random(damage)
    alice = server.grant("alice")
    with server.running():
        right = server.download(alice)
    for kind in ["*.layout", "*.sources", "parts/*/*.jsonl", "*.members", "job.json", "downloads/*/*.jsonl"]:
        path = dice.choice(sorted(server.folder.rglob(kind)))
        DAMAGES[damage](path)
        with server.running():
            assert served(server, alice, right) == set(right), kind
        if kind in NEVER_REPLACED and damage == "lock":
            path.chmod(0o600)


@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_grant_shuts_out_only_its_holder_and_only_while_it_lasts(server, damage):
    alice = server.grant("alice")
    bob = server.grant("bob")
    path = next(server.folder.rglob(f"{alice['access_key']}.grant"))
    content = path.read_bytes()
    DAMAGES[damage](path)
    with server.running():
        assert server.get(alice, "0.jpg")[0] in (403, 503)
        assert server.get(bob, "0.jpg")[0] == 200
        path.unlink(missing_ok=True)
        path.write_bytes(content)
        wait_until(lambda: server.get(alice, "0.jpg")[0] == 200)


@pytest.mark.parametrize("damage", DAMAGES)
def test_the_source_is_recorded_again_unless_that_could_hide_another(server, damage):
    with server.running():
        path = next(server.folder.rglob("source.json"))
    content = path.read_bytes()
    DAMAGES[damage](path)
    command = [*AS_A_USER, *COMMAND, "serve", server.folder / "src", *server.owner, "--prepare"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (done.returncode, "source.json" in done.stderr) == ((2, True) if damage == "lock" else (0, False))
    path.chmod(0o600)
    assert path.read_bytes() == content


def test_a_revocation_counts_while_downloads_cannot_be_recorded(server):
    alice = server.grant("alice")
    with server.running():
        (server.folder / "records/.gpuwm/serve/downloads").mkdir(mode=0)
        assert server.get(alice, "0.jpg")[0] == 200
        gpuwm("grant", "alice", "--revoke", *server.owner)
        wait_until(lambda: server.get(alice, "0.jpg")[0] == 403, seconds=10)
        (server.folder / "records/.gpuwm/serve/downloads").chmod(0o700)


def test_holders_are_those_who_downloaded(server):
    alice = server.grant("alice")
    server.grant("bob")
    with server.running("--release", "first"):
        server.get(alice, "a.tar")
    records = ["--records", server.folder / "records", "--json"]
    (row,) = map(json.loads, gpuwm("holders", "a.tar/2.jpg", *records).stdout.splitlines())
    assert (row["label"], row["release"], row["grant"], row["is_whole"]) == (
        "alice",
        "first",
        alice["access_key"],
        True,
    )
