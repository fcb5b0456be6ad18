"""A front end's stream on disk, as SigMF with a journal beside it. docs/recording.md gives the format."""

from hwif.recording.files import Files, RecordingError
from hwif.recording.reader import Position, Reader
from hwif.recording.records import Header, Read, Start
from hwif.recording.writer import Writer

__all__ = ["Files", "Header", "Position", "Read", "Reader", "RecordingError", "Start", "Writer"]
