"""A run as a file, and back. ``docs/checkpoints.md`` gives the format."""

from .archive import Path, check_writable, reading
from .runs import Saved, load, save

__all__ = ["Path", "Saved", "check_writable", "load", "reading", "save"]
