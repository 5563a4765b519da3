"""Folders, object stores, tar shards, Parquet files and the manifest: names and bytes, no pixels."""
