"""Reading and writing users' files."""

from igops.io.readers import read_channels, read_pilots, read_received
from igops.io.recording import Recording
from igops.io.statistics import load_statistics, save_statistics
from igops.io.system import read_sounding, read_system
from igops.io.tracker import load_tracker, save_tracker
from igops.io.writers import write_channels

__all__ = [
    "Recording",
    "load_statistics",
    "load_tracker",
    "read_channels",
    "read_pilots",
    "read_received",
    "read_sounding",
    "read_system",
    "save_statistics",
    "save_tracker",
    "write_channels",
]
