"""The store of finished runs. Its format is in ``files/run_store.py``."""
