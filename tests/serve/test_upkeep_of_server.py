"""Grants cannot be forged, damaged records mend, and downloads are accounted for."""

import json
import random

import pytest
from archives import tarred
from serving import Server
from support import gpuwm, jpeg, put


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


@pytest.mark.parametrize("kind", ["*.layout", "*.sources", "*.jsonl", "*.members", "job.json", "source.json"])
def test_damaged_preparations_mend(server, kind):
    dice = random.Random(kind)
    grant = server.grant("alice")
    with server.running():
        files = server.download(grant)
    for is_removed in (False, True):
        paths = [path for path in sorted(server.folder.rglob(kind)) if "downloads" not in path.parts]
        for path in dice.sample(paths, min(len(paths), 1)):
            path.unlink() if is_removed else path.write_bytes(b"")
        with server.running():
            assert server.download(grant) == files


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
