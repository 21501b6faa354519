"""Tables of tracks, read and written."""

from momentctl.tables.read import read_tracks
from momentctl.tables.tracks import Tracks
from momentctl.tables.write import write_tracks

__all__ = ["Tracks", "read_tracks", "write_tracks"]
