"""Invisible, keyed watermarks for whole image datasets."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gpuwm.api import Watermarker
    from gpuwm.errors import GpuwmError, GpuwmWarning, PictureError
    from gpuwm.jobs.embed.job import embed_copies, embed_dataset
    from gpuwm.jobs.embed.summary import Summary
    from gpuwm.jobs.extract import extract_dataset
    from gpuwm.jobs.trace.job import trace_leaks
    from gpuwm.jobs.verify.job import CopyCheck, verify_copies, verify_copy
    from gpuwm.keys import Key
    from gpuwm.pipeline.finding import Finding
    from gpuwm.tracing.verdict import Verdict

__version__ = "0.2.0"
__all__ = [
    "CopyCheck",
    "Finding",
    "GpuwmError",
    "GpuwmWarning",
    "Key",
    "PictureError",
    "Summary",
    "Verdict",
    "Watermarker",
    "embed_copies",
    "embed_dataset",
    "extract_dataset",
    "trace_leaks",
    "verify_copies",
    "verify_copy",
]

# Imported on first use, so that the command starts without NumPy.
_HOMES = {
    "Finding": "pipeline.finding",
    "GpuwmError": "errors",
    "GpuwmWarning": "errors",
    "Key": "keys",
    "PictureError": "errors",
    "Summary": "jobs.embed.summary",
    "CopyCheck": "jobs.verify.job",
    "embed_copies": "jobs.embed.job",
    "verify_copies": "jobs.verify.job",
    "verify_copy": "jobs.verify.job",
    "Verdict": "tracing.verdict",
    "Watermarker": "api",
    "embed_dataset": "jobs.embed.job",
    "extract_dataset": "jobs.extract",
    "trace_leaks": "jobs.trace.job",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'gpuwm' has no attribute {name!r}")
    return getattr(importlib.import_module(f"gpuwm.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
