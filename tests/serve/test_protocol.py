"""S3 and HTTP as clients speak them, and what the server refuses."""

import contextlib
import json
import random
import socket
import ssl
import subprocess
import time
import urllib.request

import pytest
from archives import tarred
from botocore.auth import S3SigV4Auth, S3SigV4QueryAuth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials
from serving import Server, wait_until
from support import KEY, encoded, gpuwm, jpeg, photo, put

from gpuwm import Watermarker

NAMES = ["a b+c.jpg", "d/1.txt", "d/e/2.txt", "d0.txt", "f/é&<.txt", "y~!'(*).txt"]


@pytest.fixture(scope="module")
def running(tmp_path_factory, key_file):
    files = {name: jpeg(0) if name.endswith("jpg") else b"private words" for name in NAMES}
    large = encoded(photo(size=(1024, 1024)), "BMP")
    folder = put(
        tmp_path_factory.mktemp("s3") / "src", files | {"zz.tar": tarred({f"{at}.bmp": large for at in range(8)})}
    )
    server = Server(folder.parent, key_file)
    with server.running("--per-recipient", 3):
        yield server, server.grant("alice")


@pytest.mark.parametrize("call", ["list_objects", "list_objects_v2"])
@pytest.mark.parametrize("size", [1, 2, 1000])
def test_listings_in_pages(running, call, size):
    def listed(**options):
        pages = list(s3.get_paginator(call).paginate(Bucket="data", PaginationConfig={"PageSize": size}, **options))
        return [
            [each[field] for page in pages for each in page.get(kind, [])]
            for kind, field in (("Contents", "Key"), ("CommonPrefixes", "Prefix"))
        ]

    s3 = running[0].s3(running[1])
    assert listed() == [[*NAMES, "zz.tar"], []] and listed(Prefix="none") == [[], []]
    assert listed(Delimiter="/") == [[NAMES[0], "d0.txt", NAMES[-1], "zz.tar"], ["d/", "f/"]]
    assert listed(Prefix="d/", Delimiter="/") == [["d/1.txt"], ["d/e/"]]
    assert all(s3.head_object(Bucket="data", Key=name)["ContentLength"] for name in NAMES)


def test_the_calls_that_clients_make_first(running):
    server, alice = running
    s3 = server.s3(alice)
    assert [each["Name"] for each in s3.list_buckets()["Buckets"]] == ["data"] and s3.head_bucket(Bucket="data")
    assert s3.get_bucket_location(Bucket="data")["LocationConstraint"] is None and s3.get_bucket_versioning(
        Bucket="data"
    )
    assert server.request("/-/health", {})[0] == 200
    assert b'gpuwm_requests_total{status="200"}' in server.request("/-/metrics", {})[1]


def test_conditions_and_ranges(running):
    server, alice = running
    _, data, headers = server.get(alice, NAMES[0])
    etag, date, early = headers["ETag"], headers["Last-Modified"], "Mon, 01 Jan 2001 00:00:00 GMT"
    assert "private" in headers["Cache-Control"] and etag != server.get(server.grant("carol"), NAMES[0])[2]["ETag"]
    for asked, expected in [
        ({"If_None_Match": f'"x", W/{etag}'}, 304),
        ({"If_Modified_Since": date}, 304),
        ({"If_Match": '"x"'}, 412),
        ({"If_Unmodified_Since": early}, 412),
        ({"If_Match": etag, "If_Unmodified_Since": early}, 200),
        ({"Range": "bytes=5-", "If_Range": '"x"'}, 200),
        ({"Range": "bytes=5-", "If_Range": etag}, 206),
        ({"Range": "bytes=0-1,5-9"}, 200),
        ({"Range": f"bytes={len(data)}-"}, 416),
        ({"Range": "bytes=-0"}, 416),
    ]:
        assert server.get(alice, NAMES[0], **asked)[0] == expected, asked


def signed(server, grant, in_query, expires=60):
    request, credentials = (
        AWSRequest("GET", f"{server.address}/data/d/1.txt"),
        Credentials(grant["access_key"], grant["secret_key"]),
    )
    (S3SigV4QueryAuth(credentials, "s3", "r", expires) if in_query else S3SigV4Auth(credentials, "s3", "r")).add_auth(
        request
    )
    return request.url.removeprefix(server.address), dict(request.headers)


@pytest.mark.parametrize("kind", ["header", "query", "token"])
def test_a_mutated_request_gets_no_data(running, kind):
    server, alice = running
    target, headers = signed(server, alice, kind == "query")
    target, headers = (
        ("/data/d/1.txt", {"Authorization": f"Bearer {alice['token']}"}) if kind == "token" else (target, headers)
    )
    lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
    sound = f"GET {target} HTTP/1.1\r\nHost: 127.0.0.1:{server.port}\r\n{lines}Connection: close\r\n\r\n".encode()
    proof = alice["token"].encode() if kind == "token" else sound.partition(b"Signature=")[2][:64]

    def answer(request):
        with socket.create_connection(("127.0.0.1", server.port)) as connection, contextlib.suppress(OSError):
            connection.settimeout(0.3)
            connection.sendall(request)
            return b"".join(iter(lambda: connection.recv(1 << 16), b""))
        return b""

    assert b"private words" in answer(sound)
    dice, refused = random.Random(0), 0
    for _ in range(400):
        request, at = bytearray(sound), dice.randrange(len(sound) - 24)
        request[at : at + dice.randrange(3)] = dice.choice(
            [b"", b"%", b"\xff", b"%ff", b"/", b"=", b"\0", b"9" * 30, dice.randbytes(1)]
        )
        has_data = b"private words" in answer(request)
        is_intact = proof in request and alice["access_key"].encode() in request and b"/data/d/1.txt" in request
        assert is_intact or not has_data, request
        refused += not has_data
    assert refused > 250 and "failed" not in server.log


def test_links_and_grants_expire_and_a_grant_cannot_be_edited(running):
    server, alice = running
    link, brief, edited = (
        signed(server, alice, True, expires=2),
        server.grant("brief", "--expires", "3s"),
        server.grant("eve"),
    )
    assert server.get(brief, NAMES[1])[0] == 200
    (path,) = server.folder.rglob(f"{edited['access_key']}.grant")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"label": "alice"}))
    wait_until(
        lambda: {server.request(*link)[0], server.get(brief, NAMES[1])[0], server.get(edited, NAMES[1])[0]} == {403}
    )
    assert "expired" in gpuwm("grant", *server.owner).stdout


def test_stalled_clients_use_up_only_their_own_share(running):
    server, alice = running
    slow = server.grant("slow")
    with contextlib.ExitStack() as stack:
        for _ in range(3):
            connection = stack.enter_context(socket.create_connection(("127.0.0.1", server.port)))
            connection.sendall(
                f"GET /data/zz.tar HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {slow['token']}\r\n\r\n".encode()
            )
            assert connection.recv(12) == b"HTTP/1.1 200"
        assert (server.get(slow, NAMES[0])[0], server.get(alice, NAMES[0])[0]) == (503, 200)
    wait_until(lambda: server.get(slow, NAMES[0])[0] == 200)


def test_a_changed_source_is_picked_up_over_tls(tmp_path, key_file):
    options = (
        "req -x509 -newkey rsa:2048 -nodes -subj /CN=x -addext subjectAltName=IP:127.0.0.1 -keyout k.pem -out c.pem"
    )
    subprocess.run(["openssl", *options.split()], cwd=tmp_path, check=True, capture_output=True)
    server = Server(put(tmp_path, {"src/0.jpg": jpeg(0), "src/1.jpg": jpeg(1)}), key_file)
    alice, context = server.grant("alice"), ssl.create_default_context(cafile=tmp_path / "c.pem")
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=context))
    opener.addheaders = [("Authorization", f"Bearer {alice['token']}")]

    def got(name):
        try:
            return opener.open(f"{server.address}/data/{name}").read()
        except urllib.error.HTTPError as error:
            return error.code

    with server.running("--tls-cert", tmp_path / "c.pem", "--tls-key", tmp_path / "k.pem"):
        before = got("0.jpg")
        time.sleep(0.01)
        put(tmp_path / "src", {"0.jpg": jpeg(2), "new.jpg": jpeg(3)})
        (tmp_path / "src/1.jpg").unlink()
        assert got("0.jpg") != before and got("new.jpg") != 404
        marker = Watermarker(KEY, label="alice")
        assert got("1.jpg") == 404 and marker.extract(got("0.jpg")).id == marker.id_for("0.jpg")
