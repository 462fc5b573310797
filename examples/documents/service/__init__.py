"""A small multi-tenant sharing service. Start reading at authorization.py, and then documents.py."""
