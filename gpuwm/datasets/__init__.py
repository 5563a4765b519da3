"""Folders, object stores, containers and the manifest: names and bytes, no pixels."""
