"""Whose a request is: by AWS Signature Version 4, in its headers or its query, or by a bearer token."""

from __future__ import annotations

import calendar
import hashlib
import hmac
import re
import time
from collections.abc import Sequence
from typing import NamedTuple
from urllib.parse import quote

from gpuwm.datasets.records.grants import is_issued, secret_key_of, token_of
from gpuwm.keys import Key
from gpuwm.serve.s3 import Refusal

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
    credential, date = _CREDENTIAL.fullmatch(fields.get("Credential", "")), fields.get("Date", "")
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
        raise Refusal(403, "SignatureDoesNotMatch", "The signature does not match.")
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
