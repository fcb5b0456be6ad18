"""A run: playing, recording, replaying, scoring and exporting it."""

from twin.session.exporting.exporter import export
from twin.session.mocap.settings import Alignment
from twin.session.playback import play
from twin.session.replaying import open_recording, replay
from twin.session.serving import serve_twin
from twin.session.session import Batch, Session

__all__ = ["Alignment", "Batch", "Session", "export", "open_recording", "play", "replay", "serve_twin"]
