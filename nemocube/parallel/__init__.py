"""Sharing work among threads, and ordering dask's tasks."""
