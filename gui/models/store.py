"""All that the console knows, which is all that the station has told it."""

import math
from collections import deque

from gui.models.reference import Reference
from twin.station import Estimate, Event, MicroDoppler, Reality, Target, Telemetry, Traces
from twin.station.summary import lacks_ue
from twin.station.traces import after, extended

KEEP_S = 120.0
TRAIL_S = 6.0
KEEP_EVENTS = 500
HUES = ("track", "track 2", "track 3", "track 4")
_STALE_S = 1.0
_SILENT_S = 2.0


class Store:
    """Bounded in memory. Times named `now_s` are on the console's own monotonic clock."""

    def __init__(self) -> None:
        self.latest = Telemetry()
        self.revision = 0
        """Rises whenever there is something new to draw."""
        self.traces: Traces = {}
        self.truth_traces: Traces = {}
        self.estimates: deque[Estimate] = deque(maxlen=400)
        self.truths: deque[Reality] = deque(maxlen=400)
        self.micro_doppler: deque[MicroDoppler] = deque(maxlen=400)
        self.events: deque[Event] = deque(maxlen=KEEP_EVENTS)
        self.event_count = self.beam_count = 0
        self.event_resets = 0
        """Rises when events are taken out of the log, as by a seek."""
        self.hues: dict[int, str] = {}
        """Each present track's colour, by its id. A track keeps it for life."""
        self.reference: Reference | None = None
        """The run that the charts show under the live one."""
        self._heard_s = self._advanced_s = -math.inf
        self._chosen = 0

    @property
    def people(self) -> bool:
        """Whether the controller tracks people, and so uses no designer."""
        return bool(self.latest.setup and self.latest.setup.people)

    @property
    def lacks_ue(self) -> bool:
        """Whether the node serves nobody, and so has no rate."""
        return lacks_ue(self.latest, self.traces)

    @property
    def tracks(self) -> tuple[Target, ...]:
        """The present tracks, oldest first."""
        return self.latest.estimate.tracks if self.latest.estimate else ()

    @property
    def chosen(self) -> Target | None:
        """The track that the operator chose, while it lasts, and otherwise the oldest."""
        return min(self.tracks, key=lambda track: track.id != self._chosen, default=None)

    def choose(self, track: int) -> None:
        """Choose the track with that id, for every panel."""
        self._chosen = track
        self.revision += 1

    def absorb(self, telemetry: Telemetry, now_s: float) -> None:
        before, self.latest = self.latest, telemetry
        jumped = telemetry.run != before.run or telemetry.status.jumps != before.status.jumps
        if jumped:
            self.traces = self.truth_traces = {}
        if jumped or telemetry.setup is not before.setup:
            self.estimates.clear()
            self.truths.clear()
            self.micro_doppler.clear()
        if telemetry.run != before.run or telemetry.setup is not before.setup:
            self._chosen = 0
        if jumped or telemetry.status.source != before.status.source:
            self._drop_recorded_events()
        if jumped and telemetry.trail:
            self.estimates.extend(telemetry.trail.estimates)
            self.truths.extend(telemetry.trail.truths)
        # A chart holds one source only.
        since_s = telemetry.status.since_s
        self.traces = after(extended(self.traces, telemetry.traces, KEEP_S), since_s)
        self.truth_traces = after(extended(self.truth_traces, telemetry.truth_traces, KEEP_S), since_s)
        if telemetry.estimate and telemetry.estimate is not before.estimate:
            self.estimates.append(telemetry.estimate)
            ids = [track.id for track in telemetry.estimate.tracks]
            self.hues = {key: hue for key, hue in self.hues.items() if key in ids}
            for key in ids:
                self.hues.setdefault(key, min(HUES, key=list(self.hues.values()).count))
        if telemetry.truth and telemetry.truth is not before.truth:
            self.truths.append(telemetry.truth)
        self.micro_doppler.extend(telemetry.micro_doppler)
        for trail in (self.estimates, self.truths, self.micro_doppler):
            while len(trail) > 1 and trail[0].elapsed_s < telemetry.status.elapsed_s - TRAIL_S:
                trail.popleft()
        self.beam_count += telemetry.beams is not None and telemetry.beams is not before.beams
        self._heard_s = now_s
        if telemetry.status.blocks != before.status.blocks or telemetry.status.paused:
            self._advanced_s = now_s
        self.log(*telemetry.events)

    def _drop_recorded_events(self) -> None:
        """Those up to the new place come again from the station."""
        self.events = deque((event for event in self.events if not event.recorded), KEEP_EVENTS)
        self.event_resets += 1

    def log(self, *events: Event) -> None:
        self.events.extend(events)
        self.event_count += len(events)
        self.revision += 1

    def silence_s(self, now_s: float) -> float:
        """Since the controller was last heard."""
        return now_s - self._heard_s

    def connected(self, now_s: float) -> bool:
        return now_s - self._heard_s < _SILENT_S

    def staleness(self, now_s: float) -> str:
        """Why what is on show is not live. Empty when it is, is paused, or is a recording's end."""
        status = self.latest.status
        if not self.latest.run:
            return "Waiting for the controller"
        if not self.connected(now_s):
            return f"No word from the controller for {now_s - self._heard_s:.0f} s"
        if status.halted:
            return "" if status.ended else "Stopped"
        if (timeline := self.latest.timeline) and status.blocks:
            far = timeline.seeking_s is not None and timeline.seeking_s > timeline.indexed_s + _STALE_S
            return "Going to a part that is not indexed yet" if far else ""
        if status.state == "calibrating":
            return "Sensing is stopped while the node is calibrated"
        if status.link_error:
            return "The link to the front end is down"
        if not status.blocks:
            return "Waiting for the front end"
        if now_s - self._advanced_s > _STALE_S and not status.paused:
            return f"No new data for {now_s - self._advanced_s:.0f} s"
        return ""
