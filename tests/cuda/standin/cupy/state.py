"""What the stand-in keeps track of."""

import json
import os
import threading
from collections import Counter

counts = Counter()  # of "launches" (raw kernels), "operations" (CuPy's own kernels) and "waits"
largest_array = [None]  # bytes; a test sets it to run the device out of memory
current = threading.local()
_seen = set()


def device():
    return getattr(current, "device", 0)


def record(name, arguments=(), keywords=()):
    """Log each form of call once, to be held against the real CuPy."""
    line = json.dumps([name, len(arguments), sorted(keywords)])
    if line not in _seen:
        _seen.add(line)
        with open(os.environ["STANDIN_CALLS"], "a") as log:
            log.write(line + "\n")
