"""File formats, one module or folder a family. `registry.py` says how to add one."""
