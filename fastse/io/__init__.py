"""Reading and writing networks, switch tables and measurements."""

from fastse.io.calibration import read_calibration, save_calibration
from fastse.io.files import atomic_path
from fastse.io.measurements import read_measurements, read_plan, write_measurements
from fastse.io.native import save_network
from fastse.io.networks import read_network
from fastse.io.notices import ReadingWarning
from fastse.io.switches import read_switches, write_switches
from fastse.io.table_writer import write_table

__all__ = [
    "ReadingWarning",
    "atomic_path",
    "read_calibration",
    "read_measurements",
    "read_network",
    "read_plan",
    "read_switches",
    "save_calibration",
    "save_network",
    "write_measurements",
    "write_switches",
    "write_table",
]
