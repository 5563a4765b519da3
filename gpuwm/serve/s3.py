"""The words of S3 and of HTTP: signatures, listings, errors, ranges and conditions."""

from __future__ import annotations

import base64
import calendar
import hashlib
import hmac
import re
import time
from collections.abc import Mapping, Sequence
from email.utils import parsedate_to_datetime
from typing import NamedTuple
from urllib.parse import quote
from xml.sax.saxutils import escape

from gpuwm.datasets.records.grants import Grant, is_issued, secret_key_of, token_of
from gpuwm.keys import Key
from gpuwm.serve.catalog import Catalog

_MOST_KEYS = 1000
_RANGE = re.compile(r"bytes=([0-9]{0,20})-([0-9]{0,20})")
_CONTROL = re.compile(r"[\x00-\x1f]")


class Refusal(Exception):
    def __init__(
        self, status: int, code: str, message: str, headers: Mapping[str, str] | None = None, **details: object
    ) -> None:
        self.status = status
        self.headers = headers or {}
        self._fields = {"Code": code, "Message": message, **details}

    def as_xml(self) -> bytes:
        return document("Error", _fields(**self._fields), has_namespace=False)


def document(root: str, content: str = "", has_namespace: bool = True) -> bytes:
    namespace = ' xmlns="http://s3.amazonaws.com/doc/2006-03-01/"' * has_namespace
    return f'<?xml version="1.0" encoding="UTF-8"?>\n<{root}{namespace}>{content}</{root}>'.encode(errors="replace")


def list_of_buckets(bucket: str) -> bytes:
    own = _fields(Name=bucket, CreationDate=_date(0))
    return document("ListAllMyBucketsResult", f"<Owner><ID>gpuwm</ID></Owner><Buckets><Bucket>{own}</Bucket></Buckets>")


def listing(catalog: Catalog, bucket: str, query: Mapping[str, str], key: Key, grant: Grant) -> bytes:
    """ListObjects, in both versions."""
    prefix = query.get("prefix", "")
    delimiter = query.get("delimiter", "")
    is_second = query.get("list-type") == "2"
    token = query.get("continuation-token")
    after = query.get("start-after" if is_second else "marker", "")
    try:
        most = min(int(query.get("max-keys", _MOST_KEYS)), _MOST_KEYS)
        position = base64.urlsafe_b64decode(token).decode() if token else after
        if most < 0:
            raise ValueError
    except ValueError:
        raise Refusal(400, "InvalidArgument", "max-keys or continuation-token is not valid.") from None
    page = catalog.page(prefix, delimiter, position, most, grant.only)
    is_encoded = query.get("encoding-type") == "url"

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
            Key=shown(file.name),
            LastModified=_date(file.prepared.date),
            ETag=file.etag(key, grant.label),
            Size=file.size,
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
    match = _RANGE.fullmatch(headers.get("Range", ""))
    condition = headers.get("If-Range", etag)
    if not match or not any(match.groups()) or (condition != etag and _seconds(condition, -1) != date):
        return None
    first, last = match.groups()
    if first and last and int(last) < int(first):
        return None
    wanted = range(int(first), min(int(last or size) + 1, size)) if first else range(max(size - int(last), 0), size)
    if wanted.start >= wanted.stop:
        raise Refusal(
            416,
            "InvalidRange",
            "The range cannot be satisfied.",
            {"Content-Range": f"bytes */{size}"},
            RangeRequested=match[0],
            ActualObjectSize=size,
        )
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


_ALGORITHM = "AWS4-HMAC-SHA256"
_MOST_SKEW, _LONGEST_LINK = 15 * 60, 7 * 24 * 3600  # seconds, as in S3
_FIELD = re.compile(r"(\w+)=([^,\s]*)")
_CREDENTIAL = re.compile(r"(\w+)/(([0-9]{8})/[\w.-]*/s3/aws4_request)", re.ASCII)
_EMPTY_BODY = hashlib.sha256().hexdigest()


class Request(NamedTuple):
    method: str
    path: str  # with its escapes undone, and so is the query
    query: Sequence[tuple[str, str]]
    headers: Sequence[tuple[str, str]]  # with names in lower case


def access_key_of(request: Request, key: Key) -> str:
    """Return the access key whose secret the request proves. Otherwise raise a Refusal."""
    headers, query = dict(request.headers), dict(request.query)
    scheme, _, rest = headers.get("authorization", "").partition(" ")
    if scheme.lower() == "bearer":
        access_key = rest.strip().partition(".")[0]
        if not is_issued(key, access_key) or not _are_equal(rest.strip(), token_of(key, access_key)):
            raise Refusal(403, "InvalidToken", "The token is not valid.")
        return access_key
    if scheme == _ALGORITHM:
        fields = dict(_FIELD.findall(rest)) | {"Date": headers.get("x-amz-date", "")}
        return _verified(request, key, fields, headers.get("x-amz-content-sha256", _EMPTY_BODY), None)
    if query.get("X-Amz-Algorithm") == _ALGORITHM:
        fields = {name.removeprefix("X-Amz-"): value for name, value in query.items() if name.startswith("X-Amz-")}
        signed = request._replace(query=[pair for pair in request.query if pair[0] != "X-Amz-Signature"])
        return _verified(signed, key, fields, "UNSIGNED-PAYLOAD", fields.get("Expires", ""))
    if scheme == "AWS" or "AWSAccessKeyId" in query:
        raise Refusal(400, "InvalidRequest", f"This kind of signature is not supported. Please use {_ALGORITHM}.")
    raise Refusal(403, "AccessDenied", "Sign the request, or give a bearer token.")


def _verified(request: Request, key: Key, fields: dict[str, str], body_digest: str, lifetime: str | None) -> str:
    credential = _CREDENTIAL.fullmatch(fields.get("Credential", ""))
    date = fields.get("Date", "")
    names = fields.get("SignedHeaders", "").split(";")
    try:
        age = time.time() - calendar.timegm(time.strptime(date, "%Y%m%dT%H%M%SZ"))
        most_age = _MOST_SKEW if lifetime is None else int(lifetime)
        if not credential or credential[3] != date[:8] or "host" not in names or not 0 < most_age <= _LONGEST_LINK:
            raise ValueError
    except ValueError:
        raise Refusal(400, "AuthorizationHeaderMalformed", "The signature's fields are not valid.") from None
    access_key, scope, _ = credential.groups()
    if not is_issued(key, access_key):
        raise Refusal(403, "InvalidAccessKeyId", "The access key is not known.")

    canonical = hashlib.sha256(_as_bytes(_canonical(request, names, body_digest))).hexdigest()
    secret = f"AWS4{secret_key_of(key, access_key)}".encode()
    for step in [*scope.split("/"), "\n".join([_ALGORITHM, date, scope, canonical])]:
        secret = hmac.digest(secret, _as_bytes(step), "sha256")
    if not _are_equal(fields.get("Signature", ""), secret.hex()):
        host = dict(request.headers).get("host", "")
        raise Refusal(
            403,
            "SignatureDoesNotMatch",
            f"The signature does not match. The server got Host: {host}, which a proxy must pass on as it was signed.",
        )
    if not -_MOST_SKEW <= age <= most_age:
        code = "RequestTimeTooSkewed" if lifetime is None else "AccessDenied"
        raise Refusal(403, code, "The request has expired, or the client's clock is wrong.")
    return access_key


def _canonical(request: Request, signed_names: Sequence[str], body_digest: str) -> str:
    query = "&".join(map("=".join, sorted((quote(name, ""), quote(value, "")) for name, value in request.query)))
    lines = (
        f"{name}:{','.join(' '.join(value.split()) for own, value in request.headers if own == name)}\n"
        for name in signed_names
    )
    return "\n".join([request.method, quote(request.path), query, "".join(lines), ";".join(signed_names), body_digest])


def _are_equal(given: str, expected: str) -> bool:
    return hmac.compare_digest(_as_bytes(given), expected.encode())


def _as_bytes(text: str) -> bytes:
    return text.encode(errors="surrogateescape")
