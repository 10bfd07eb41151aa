"""Reading and writing networks, switch tables and measurements."""

from fastse.io.files import atomic_path
from fastse.io.native import save_network
from fastse.io.networks import bundled_cases, read_network

__all__ = ["atomic_path", "bundled_cases", "read_network", "save_network"]
