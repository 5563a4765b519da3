"""Why a file was not simply marked. These words are the manifest's `cause`, so they never change."""

from typing import Final

ANNOTATION: Final = "data"  # a mask, a depth map or the like
CONTAINER: Final = "container"  # it may hold pictures, and was not opened
UNKNOWN: Final = "unknown"  # nothing shows whether it holds pictures
UNMARKABLE: Final = "unmarkable"
UNREADABLE: Final = "unreadable"
DAMAGED: Final = "damaged"
LIMIT: Final = "limit"
STALE: Final = "stale"
SECRET: Final = "secret"  # a key is written in it
FOREIGN: Final = "foreign"  # it has another ID under this key, so a leak of it would blame someone else
SKIP: Final = "skip"
EXCLUDE: Final = "exclude"
INSIDE: Final = "inside"  # it is marked, and holds further pictures that are not
STRIPPED: Final = "stripped"  # it is marked, and those were taken out
SMALL: Final = "small"  # it is marked with the fingerprint alone

# These are counted in the summary, and get no row.
OTHER: Final = "other"  # it is no picture
KEY: Final = "key"
HISTORY: Final = "history"
EARLIER_COPY: Final = "copy"  # it lies in the output of another job with this key

SKIPPED: Final = (SKIP, EXCLUDE)  # at the user's wish
