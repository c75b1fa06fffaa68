"""The papers' own procedures, for replication."""
