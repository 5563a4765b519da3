"""Containers, written and read by other libraries than ours."""

import io
import tarfile
import zipfile

import pyarrow as pa
from support import put


def write_tar(path, members):
    put(path.parent, {path.name: tarred(members, "gz" if path.name.endswith("gz") else "")})


def tarred(members, compression=""):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode=f"w:{compression}") as archive:
        for name, data in members.items():
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
    return buffer.getvalue()


def untarred(data):
    with tarfile.open(fileobj=io.BytesIO(data)) as archive:
        return {member.name: archive.extractfile(member).read() for member in archive if not member.isdir()}


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", method) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return buffer.getvalue()


def unzipped(data):
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def arrow(table, new=pa.ipc.new_stream):
    with new(sink := io.BytesIO(), table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue()
