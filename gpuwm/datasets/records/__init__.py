"""The owner's records: writing a manifest, and looking IDs up in it."""
