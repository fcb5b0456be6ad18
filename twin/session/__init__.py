"""A run: playing, recording, replaying and scoring it."""

from twin.session.playback import play
from twin.session.replaying import open_recording, replay
from twin.session.serving import serve_twin
from twin.session.session import Batch, Session

__all__ = ["Batch", "Session", "open_recording", "play", "replay", "serve_twin"]
