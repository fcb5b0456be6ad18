"""A plot's frame, ticks, lines and key, in SVG."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from hwif.arrays import Real
from twin.report.markup import Markup, tag

WIDTH = 900
LEFT, RIGHT, TOP, BOTTOM = 64, 16, 10, 42
"""The room for labels around the frame."""
# The console's light theme, which suits paper.
BLUE, ORANGE, GREEN, VIOLET, RED = "#0077b6", "#d46a00", "#0b8f5a", "#7a4fd6", "#c62f35"
GREY, FAINT = "#556176", "#98a1b0"
_PIXELS_PER_TICK = (80, 45)


@dataclass(frozen=True)
class Pen:
    """How a line is drawn, and its name in the key."""

    name: str
    colour: str
    dashed: bool = False
    width: float = 1.3
    opacity: float = 1.0
    joined: bool = True

    def draw(self, outline: str) -> Markup:
        dashes = {"stroke_dasharray": "6 5"} if self.dashed else {}
        look = {"stroke": self.colour, "stroke_width": self.width, "opacity": self.opacity, **dashes}
        return tag("path", tag("title", self.name), class_="line", d=outline, **look)


@dataclass(frozen=True)
class Axis:
    """On a logarithmic one, the ends and all values are powers of ten."""

    label: str
    low: float
    high: float
    logarithmic: bool = False

    def share(self, values: Real) -> Real:
        """From 0 at the low end to 1 at the high end, beyond which values stay at the end."""
        return np.clip((values - self.low) / (self.high - self.low), 0, 1)

    def ticks(self, most: int) -> list[tuple[float, str]]:
        least = (self.high - self.low) / max(most, 1)
        decade = 10.0 ** math.floor(math.log10(least))
        step = next(decade * factor for factor in (1, 2, 5, 10) if decade * factor >= least)
        step = max(step, 1) if self.logarithmic else step
        places = [n * step for n in range(math.ceil(self.low / step), math.floor(self.high / step) + 1)]
        return [(at, f"{10.0**at if self.logarithmic else at:z.7g}".replace("-", "−")) for at in places]


@dataclass(frozen=True)
class Axes:
    """A frame of `width` × `height` pixels, in the middle of a picture that is `WIDTH` wide."""

    x: Axis
    y: Axis
    height: float
    width: float = WIDTH - LEFT - RIGHT

    def pixels(self, x: Real, y: Real) -> tuple[Real, Real]:
        return self._left + self.width * self.x.share(x), TOP + self.height * (1 - self.y.share(y))

    def line(self, pen: Pen, x: Real, y: Real) -> Markup:
        """NaN is a gap. A point that is joined to no other is a dot."""
        steps, last = [], ""
        for across, down in zip(*self.pixels(x, y), strict=True):
            point = "" if math.isnan(across + down) else f"{across:.1f} {down:.1f}"
            if point and point != last:
                steps.append(f"L{point}" if last and pen.joined else f"M{point}h0")
            last = point
        return pen.draw("".join(steps))

    def label(self, text: str, colour: str, x: float, y: float) -> Markup:
        across, down = self.pixels(np.array(x), np.array(y))
        return tag("text", text, x=f"{across + 7:.1f}", y=f"{down - 7:.1f}", class_="name", fill=colour)

    def picture(self, title: str, drawn: Iterable[Markup]) -> Markup:
        left, bottom = self._left, TOP + self.height
        grid, words = [], []
        for at, text in self.x.ticks(int(self.width / _PIXELS_PER_TICK[0])):
            across = left + self.width * float(self.x.share(np.array(at)))
            grid.append(f"M{across:.1f} {TOP}V{bottom:.1f}")
            words.append(_text(text, across, bottom + 16))
        for at, text in self.y.ticks(int(self.height / _PIXELS_PER_TICK[1]) + 1):
            down = bottom - self.height * float(self.y.share(np.array(at)))
            grid.append(f"M{left:.1f} {down:.1f}h{self.width:.1f}")
            words.append(_text(text, left - 6, down + 4, text_anchor="end"))
        words.append(_text(self.x.label, left + self.width / 2, bottom + 35))
        words.append(_text(self.y.label, -TOP - self.height / 2, left - 48, transform="rotate(-90)"))
        frame = f"M{left:.1f} {TOP}h{self.width:.1f}V{bottom:.1f}H{left:.1f}z"
        return tag(
            "svg",
            tag("path", class_="grid", d="".join(grid)),
            tag("path", class_="frame", d=frame),
            tag("g", words, class_="ticks"),
            drawn,
            viewBox=f"0 0 {WIDTH} {bottom + BOTTOM:.0f}",
            role="img",
            aria_label=title,
        )

    @property
    def _left(self) -> float:
        return LEFT + (WIDTH - LEFT - RIGHT - self.width) / 2


def figure(title: str, picture: Markup, pens: Iterable[Pen], caption: str) -> Markup:
    """A picture under its title and key."""
    samples = ((pen.draw("M4 5H24" if pen.joined else "M14 5h0"), pen.name) for pen in pens)
    key = (tag("li", tag("svg", sample, viewBox="0 0 28 10"), name) for sample, name in samples)
    return tag("figure", tag("h3", title), tag("ul", key, class_="key"), picture, tag("figcaption", caption))


def no_figure(title: str, reason: str) -> Markup:
    return tag("figure", tag("h3", title), tag("figcaption", reason))


def _text(text: str, x: float, y: float, **more: str) -> Markup:
    return tag("text", text, x=f"{x:.1f}", y=f"{y:.1f}", **more)
