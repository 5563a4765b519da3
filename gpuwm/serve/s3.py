"""The words of S3 and of HTTP: listings, errors, ranges and conditions."""

from __future__ import annotations

import base64
import re
import time
from collections.abc import Mapping
from email.utils import parsedate_to_datetime
from urllib.parse import quote
from xml.sax.saxutils import escape

from gpuwm.keys import Key
from gpuwm.serve.catalog import Catalog

_MOST_KEYS = 1000
_RANGE = re.compile(r"bytes=([0-9]{0,20})-([0-9]{0,20})")
_CONTROL = re.compile(r"[\x00-\x1f]")


class Refusal(Exception):
    def __init__(self, status: int, code: str, message: str, headers: Mapping[str, str] | None = None) -> None:
        self.status, self.code, self.message, self.headers = status, code, message, headers or {}

    def as_xml(self) -> bytes:
        return document("Error", _fields(Code=self.code, Message=self.message), has_namespace=False)


def document(root: str, content: str = "", has_namespace: bool = True) -> bytes:
    namespace = ' xmlns="http://s3.amazonaws.com/doc/2006-03-01/"' * has_namespace
    return f'<?xml version="1.0" encoding="UTF-8"?>\n<{root}{namespace}>{content}</{root}>'.encode()


def list_of_buckets(bucket: str) -> bytes:
    own = _fields(Name=bucket, CreationDate=_date(0))
    return document("ListAllMyBucketsResult", f"<Owner><ID>gpuwm</ID></Owner><Buckets><Bucket>{own}</Bucket></Buckets>")


def listing(catalog: Catalog, bucket: str, query: Mapping[str, str], key: Key, label: str) -> bytes:
    """ListObjects, in both versions."""
    prefix, delimiter, is_second = query.get("prefix", ""), query.get("delimiter", ""), query.get("list-type") == "2"
    token, after = query.get("continuation-token"), query.get("start-after" if is_second else "marker", "")
    try:
        most = min(int(query.get("max-keys", _MOST_KEYS)), _MOST_KEYS)
        position = base64.urlsafe_b64decode(token).decode() if token else after
        if most < 0:
            raise ValueError
    except ValueError:
        raise Refusal(400, "InvalidArgument", "max-keys or continuation-token is not valid.") from None
    page, is_encoded = catalog.page(prefix, delimiter, position, most), query.get("encoding-type") == "url"

    def shown(name: str | None) -> str | None:
        return quote(name) if is_encoded and name else name

    fields = _fields(Name=bucket, Prefix=shown(prefix), Delimiter=shown(delimiter) or None, MaxKeys=most)
    fields += _fields(EncodingType="url" if is_encoded else None, IsTruncated="true" if page.last else "false")
    if is_second:
        fields += _fields(KeyCount=len(page.files) + len(page.folders), StartAfter=shown(after) or None)
        next_token = page.last and base64.urlsafe_b64encode(page.last.encode()).decode()
        fields += _fields(ContinuationToken=token, NextContinuationToken=next_token)
    else:
        fields += _fields(Marker=shown(after), NextMarker=shown(page.last))
    contents = (
        _fields(
            Key=shown(file.name), LastModified=_date(file.prepared.date), ETag=file.etag(key, label), Size=file.size
        )
        for file in page.files
    )
    fields += "".join(f"<Contents>{each}<StorageClass>STANDARD</StorageClass></Contents>" for each in contents)
    fields += "".join(f"<CommonPrefixes>{_fields(Prefix=shown(each))}</CommonPrefixes>" for each in page.folders)
    return document("ListBucketResult", fields)


def is_not_modified(headers: Mapping[str, str], etag: str, date: int) -> bool:
    """Evaluate the conditions in the order of RFC 9110, 13.2.2. One that fails raises a Refusal."""
    if "If-Match" in headers:
        has_failed = not _lists(headers["If-Match"], etag, allows_weak=False)
    else:
        has_failed = date > _seconds(headers.get("If-Unmodified-Since"), date)
    if has_failed:
        raise Refusal(412, "PreconditionFailed", "At least one of the preconditions did not hold.")
    if "If-None-Match" in headers:
        return _lists(headers["If-None-Match"], etag, allows_weak=True)
    return date <= _seconds(headers.get("If-Modified-Since"), -1)


def wanted_range(headers: Mapping[str, str], size: int, etag: str, date: int) -> range | None:
    """None stands for the whole. As in S3, so do several ranges, and one that is not valid."""
    match, condition = _RANGE.fullmatch(headers.get("Range", "")), headers.get("If-Range", etag)
    if not match or not any(match.groups()) or (condition != etag and _seconds(condition, -1) != date):
        return None
    first, last = match.groups()
    if first and last and int(last) < int(first):
        return None
    wanted = range(int(first), min(int(last or size) + 1, size)) if first else range(max(size - int(last), 0), size)
    if wanted.start >= wanted.stop:
        raise Refusal(416, "InvalidRange", "The range cannot be satisfied.", {"Content-Range": f"bytes */{size}"})
    return wanted


def _lists(header: str, etag: str, allows_weak: bool) -> bool:
    tags = (each.strip().removeprefix("W/" if allows_weak else "") for each in header.split(","))
    return any(each.strip('"') in ("*", etag.strip('"')) for each in tags)


def _seconds(date: str | None, otherwise: int) -> int:
    try:
        return int(parsedate_to_datetime(date).timestamp()) if date else otherwise
    except (ValueError, OverflowError):
        return otherwise


def _date(seconds: int) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%S.000Z", time.gmtime(seconds))


def _fields(**values: object) -> str:
    texts = ((name, escape(str(value))) for name, value in values.items() if value is not None)
    return "".join(
        f"<{name}>{_CONTROL.sub(lambda match: f'&#{ord(match[0])};', text)}</{name}>" for name, text in texts
    )
