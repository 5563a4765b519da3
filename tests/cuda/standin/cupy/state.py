"""What the stand-in keeps track of."""

import json
import os
import threading
from collections import Counter

counts = Counter()  # of "launches" (raw kernels), "operations" (CuPy's own kernels) and "waits"
largest_array = [None]  # bytes; a test sets it to run the device out of memory
pooled_bytes = [0]  # that the memory pool keeps for reuse
plan_bytes = [-1]  # the limit of the cache of FFT plans
current = threading.local()
_seen = set()


# As the driver does, it reads this once.
visible = os.environ.get("CUDA_VISIBLE_DEVICES", "0,1").split(",")
missing_libraries = set(os.environ.get("STANDIN_MISSING", "").split())
_used = set()

# As CuPy does before it compiles.
os.makedirs(os.environ.get("CUPY_CACHE_DIR") or os.path.expanduser("~/.cupy/kernel_cache"), exist_ok=True)


def use_device():
    """Log the first use of each GPU by this process, which is when it would get a context there."""
    if (which := visible[device()]) not in _used and (path := os.environ.get("STANDIN_CONTEXTS")):
        _used.add(which)
        with open(path, "a") as log:
            log.write(f"{os.getpid()} {which}\n")


def need_library(call):
    library = "cublas" if "matmul" in call else "cufft" if ".fft." in call else None
    if library in missing_libraries:
        raise ImportError(f"lib{library}.so.13: cannot open shared object file")


def device():
    return getattr(current, "device", 0)


def record(name, arguments=(), keywords=()):
    """Log each form of call once, to be held against the real CuPy."""
    line = json.dumps([name, len(arguments), sorted(keywords)])
    if line not in _seen:
        _seen.add(line)
        with open(os.environ["STANDIN_CALLS"], "a") as log:
            log.write(line + "\n")
