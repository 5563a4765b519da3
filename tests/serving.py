"""A server on the loopback, and its clients."""

import contextlib
import json
import os
import re
import signal
import subprocess
import time
from http.client import HTTPConnection
from urllib.parse import quote

import boto3
from botocore.config import Config
from support import COMMAND, gpuwm

# Root reads a file whatever its mode, unless it gives that up.
AS_A_USER = ["setpriv", "--bounding-set=-dac_override,-dac_read_search"] if os.geteuid() == 0 else []


class Server:
    def __init__(self, folder, key_file, process=None):
        self.folder, self.owner, self.process = folder, ["--key", key_file, "--manifest", folder / "records"], process

    def grant(self, label, *options):
        return json.loads(gpuwm("grant", label, *self.owner, "--json", *options).stdout)

    @property
    def log(self):
        return (self.folder / "log").read_text()

    @contextlib.contextmanager
    def running(self, *options, source=None):
        command = [*AS_A_USER, *COMMAND, "serve", source or self.folder / "src", *self.owner, "--port", "0", *options]
        (self.folder / "tmp").mkdir(exist_ok=True)
        environment = os.environ | {"TMPDIR": str(self.folder / "tmp")}
        with open(self.folder / "log", "w") as log:
            self.process = subprocess.Popen(
                list(map(str, command)), stderr=log, env=environment, start_new_session=True
            )
        try:
            while not (found := re.search(r"(https?://127.0.0.1:(\d+))/", self.log)):
                assert self.process.poll() is None, self.log
                time.sleep(0.05)
            self.address, self.port = found[1], int(found[2])
            yield self
        finally:
            self.process.send_signal(signal.SIGTERM)
            code = self.process.wait(60)
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self.process.pid, signal.SIGKILL)
        assert code == 0 and "Traceback" not in self.log and "itself failed" not in self.log, self.log

    def s3(self, grant, **options):
        config = Config(signature_version="s3v4", retries={"total_max_attempts": 1}, proxies={})
        keys = {"aws_access_key_id": grant["access_key"], "aws_secret_access_key": grant["secret_key"]}
        return boto3.client("s3", "eu-west-3", endpoint_url=self.address, config=config, **keys, **options)

    def request(self, target, headers, method="GET"):
        with contextlib.closing(HTTPConnection("127.0.0.1", self.port, timeout=60)) as connection:
            connection.request(method, target, headers=headers)
            response = connection.getresponse()
            return response.status, response.read(), response.headers

    def get(self, grant, name, **headers):
        headers = {field.replace("_", "-"): value for field, value in headers.items()}
        return self.request(f"/data/{quote(name)}", {"Authorization": f"Bearer {grant['token']}"} | headers)

    def download(self, grant):
        listed = self.s3(grant).list_objects_v2(Bucket="data")["Contents"]
        files = {each["Key"]: self.get(grant, each["Key"])[1] for each in listed}
        assert {name: len(data) for name, data in files.items()} == {e["Key"]: e["Size"] for e in listed}, self.log
        return files


def wait_until(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)
