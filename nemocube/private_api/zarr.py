"""What nemocube takes from `zarr.core`, which zarr may change in any release.

`sync` runs a coroutine on zarr's own event loop and waits. A store's `get` returns the buffers.
"""

from zarr.core.buffer import Buffer, BufferPrototype, default_buffer_prototype
from zarr.core.sync import sync

__all__ = ["Buffer", "BufferPrototype", "default_buffer_prototype", "sync"]
