"""Where files lie: on a local disk or behind a URL."""
