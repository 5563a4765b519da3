"""Put `gpuwm serve` under load on the loopback: the time to the first byte, and its memory under many connections.

Usage: python scripts/serve_load.py PHOTOS [MINUTES]. It needs Linux, and 1 GB in TMPDIR.
"""

import asyncio
import io
import itertools
import json
import random
import re
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
import zlib
from collections import Counter
from pathlib import Path

CONNECTIONS, RECIPIENTS, FILES, TAR_BYTES, WINDOW = 200, 8, 100, 10**9, 1 << 18
GPUWM = [sys.executable, "-m", "gpuwm"]


def build(photos: list[bytes], source: Path) -> None:
    source.mkdir()
    for number, data in zip(range(FILES), itertools.cycle(photos)):
        (source / f"{number}.jpg").write_bytes(data)
    with tarfile.open(source / "all.tar", "w") as archive:
        for number, data in enumerate(itertools.cycle(photos)):
            (member := tarfile.TarInfo(f"{number}.jpg")).size = len(data)
            archive.addfile(member, io.BytesIO(data))
            if archive.offset > TAR_BYTES:
                return


def megabytes(group: int) -> int:
    """The proportional set size of a process group."""
    ids = subprocess.run(["pgrep", "-g", str(group)], capture_output=True, text=True).stdout.split()
    texts = (subprocess.run(["cat", f"/proc/{each}/smaps_rollup"], capture_output=True).stdout for each in ids)
    return sum(int(size) for text in texts for size in re.findall(rb"^Pss: +(\d+)", text, re.MULTILINE)) // 1000


async def ask(
    port: int, token: str, name: str, span: str = ""
) -> tuple[asyncio.StreamReader, asyncio.StreamWriter, bytes]:
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    writer.write(f"GET /data/{name} HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {token}\r\n".encode())
    writer.write(f"Range: bytes={span}\r\n\r\n".encode() if span else b"\r\n")
    return reader, writer, await reader.readuntil(b"\r\n\r\n")


async def checksum(port: int, token: str, name: str, span: str) -> int:
    reader, writer, head = await ask(port, token, name, span)
    assert head[9:11] == b"20", head
    body = await reader.readexactly(int(re.search(rb"Content-Length: (\d+)", head)[1]))
    writer.close()
    return zlib.crc32(body)


async def measure(port: int, tokens: list[str], group: int, minutes: float) -> None:
    dice = random.Random(0)
    starts = [dice.randrange(TAR_BYTES // 2, TAR_BYTES - WINDOW) for _ in range(FILES)]
    files = [(f"{number}.jpg", "") for number in range(FILES)]
    ranges = [("all.tar", f"{start}-{start + WINDOW}") for start in starts]
    for title, asked in (("a file", files), ("256 kB deep in the tar", ranges)):
        seconds = []
        for name, span in asked:
            started = time.perf_counter()
            _, writer, _ = await ask(port, tokens[0], name, span)
            seconds.append(time.perf_counter() - started)
            writer.close()
        print(
            f"first byte of {title}: median {1e3 * statistics.median(seconds):.1f} ms, first {1e3 * seconds[0]:.0f} ms"
        )
    expected = {(token, *each): await checksum(port, token, *each) for token in tokens for each in files + ranges}
    assert len(set(expected.values())) == len(expected)
    counts, end, requests = Counter[str](), time.monotonic() + 60 * minutes, list(expected)

    async def client(kind: str) -> None:
        while time.monotonic() < end:
            request = dice.choice(requests)
            if kind == "whole":
                counts["right" if await checksum(port, *request) == expected[request] else "WRONG"] += 1
                continue
            reader, writer, _ = await ask(port, request[0], "all.tar", f"{dice.randrange(TAR_BYTES // 2)}-")
            await (asyncio.sleep(dice.uniform(10, 80)) if kind == "stalled" else reader.read(dice.randrange(1, WINDOW)))
            writer.transport.abort()
            counts[kind] += 1

    kinds = itertools.islice(itertools.cycle(["whole"] * 7 + ["stalled"] * 2 + ["cut"]), CONNECTIONS)
    clients = asyncio.gather(*map(client, kinds))
    while time.monotonic() < end:
        await asyncio.sleep(6 * minutes)
        print(f"{megabytes(group)} MB, {dict(counts)}", flush=True)
    await clients


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        build(
            [path.read_bytes() for path in sorted(Path(sys.argv[1]).rglob("*.[jJ][pP]*[gG]"))],
            source := Path(scratch, "src"),
        )
        owner = ["--key", f"{scratch}/key", "--manifest", f"{scratch}/records"]
        subprocess.run([*GPUWM, "keygen", owner[1]], check=True, capture_output=True)
        grants = (subprocess.check_output([*GPUWM, "grant", str(at), *owner, "--json"]) for at in range(RECIPIENTS))
        tokens = [json.loads(each)["token"] for each in grants]
        command = [*GPUWM, "serve", str(source), *owner, "--port", "0"]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True) as server:
            try:
                port = next(int(found[1]) for line in server.stderr if (found := re.search(r"127.0.0.1:(\d+)/", line)))
                asyncio.run(measure(port, tokens, server.pid, float(sys.argv[2]) if sys.argv[2:] else 10))
            finally:
                server.terminate()
            print(f"It then said: {server.stderr.read() or 'nothing'}")


if __name__ == "__main__":
    main()
