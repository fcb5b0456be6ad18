"""A plot as a figure for a document: PNG, SVG or PDF at any size, with nothing of the window in it."""

import html
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

from PySide6.QtCore import QBuffer, QLineF, QMarginsF, QPointF, QRect, QRectF, QSize, QSizeF, Qt
from PySide6.QtGui import QFont, QFontMetrics, QImage, QPageSize, QPainter, QPdfWriter, QPen, QTransform
from PySide6.QtSvg import QSvgGenerator

from gui.overlay import Stroke, shade
from gui.panels import legend
from gui.plot import Plot, Span, small_font
from gui.theme import Theme
from twin.errors import InputError

Size: TypeAlias = tuple[int, int]

FORMATS = ("png", "svg", "pdf")
DEFAULT_SIZE = (1200, 750)
LEAST_SIZE, MOST_PIXELS = (320, 240), 6000
# A larger figure is this one magnified, so that its words keep their share of it.
_PLAIN_SIZE = (640, 400)
# CSS's, by which viewers of SVG go too.
_PIXELS_PER_INCH = 96
_MARGIN, _LINE, _TICK, _BAR = 10, 15, 4, 10
# The room beside the plot for an axis's numbers and its title.
_BESIDE, _BELOW = 54, 34
# A map is sampled this much finer than the figure's units.
_MAP_DENSITY = 2
_ALIGN = Qt.AlignmentFlag
_WRAP = Qt.TextFlag.TextWordWrap


@dataclass(frozen=True)
class Axis:
    title: str
    span: Span
    """From left to right, or from the bottom up."""
    ticks: Callable[[Span, float], list[tuple[float, str]]]
    """For a span of that many pixels."""


@dataclass(frozen=True)
class Figure:
    """A copy of what a plot shows, which another thread may draw."""

    title: str
    caption: str
    """The source and the time."""
    key: Sequence[legend.Item]
    theme: Theme
    across: Axis
    up: Axis
    square: bool
    """Whether a unit is as long on both axes."""
    grid: bool
    strokes: Sequence[Stroke]
    image: tuple[QImage, QRectF] | None
    smooth: bool
    bar: tuple[Axis, QImage] | None

    @classmethod
    def of(cls, plot: Plot, title: str, caption: str, key: Sequence[legend.Item], theme: Theme) -> "Figure":
        view, overlay = plot.view, plot.overlay
        square = bool(view.state["aspectLocked"])
        # Without what the panel's own shape adds to it.
        across, up = view.targetRange() if square else view.viewRange()
        bar = None
        if plot.bar is not None and overlay.image:
            shades = plot.bar.colorMap().getLookupTable(nPts=256, alpha=False)[::-1].tobytes()
            strip = QImage(shades, 1, 256, 3, QImage.Format.Format_RGB888).copy()
            bar = _axis(plot.bar.axis, plot.bar.levels(), False), strip
        return cls(
            title,
            caption,
            [item._replace(strokes=()) for item in key if not item.hidden],
            theme,
            _axis(plot.item.getAxis("bottom"), across, view.xInverted()),
            _axis(plot.item.getAxis("left"), up, view.yInverted()),
            square,
            bool(overlay.grid_axes),
            [stroke.copy() for stroke in overlay.strokes],
            overlay.image,
            overlay.smooth,
            bar,
        )

    def render(self, kind: str, size: Size) -> bytes:
        """The file's content, in one of the `FORMATS`. An SVG or a PDF has 96 pixels to the inch."""
        check_size(size)
        buffer = QBuffer()
        buffer.open(QBuffer.OpenModeFlag.WriteOnly)
        device: Any
        if kind == "svg":
            # The earlier version cannot clip.
            device = QSvgGenerator(QSvgGenerator.SvgVersion.Svg11)
            device.setOutputDevice(buffer)
            device.setResolution(_PIXELS_PER_INCH)
            device.setSize(QSize(*size))
            device.setViewBox(QRect(0, 0, *size))
            device.setTitle(self.title)
            device.setDescription(self.caption)
        elif kind == "pdf":
            device = QPdfWriter(buffer)
            device.setResolution(_PIXELS_PER_INCH)
            inches = QSizeF(*size) / _PIXELS_PER_INCH
            device.setPageSize(
                QPageSize(inches, QPageSize.Unit.Inch, "", QPageSize.SizeMatchPolicy.ExactMatch)
            )
            device.setPageMargins(QMarginsF())
            device.setTitle(self.title)
            device.setCreator("fdtwin")
        else:
            device = QImage(*size, QImage.Format.Format_RGB32)
            device.setText("Title", self.title)
            device.setText("Description", self.caption)
        scale = max(min(size[0] / _PLAIN_SIZE[0], size[1] / _PLAIN_SIZE[1]), 1)
        with QPainter(device) as painter:
            painter.fillRect(QRect(0, 0, *size), shade(self.theme, "surface"))
            painter.scale(scale, scale)
            self._paint(painter, size[0] / scale, size[1] / scale, scale)
        if kind == "png":
            device.save(buffer, "PNG")
        return bytes(buffer.data().data())

    def _paint(self, painter: QPainter, width: float, height: float, scale: float) -> None:
        inner = round(width) - 2 * _MARGIN
        heading = small_font()
        heading.setPixelSize(14)
        heading.setWeight(QFont.Weight.Bold)
        top = _MARGIN + self._paragraph(painter, self.title, heading, "text", _MARGIN, inner) + 2
        top += self._paragraph(painter, self.caption, small_font(), "muted", top, inner) + 4
        if self.key:
            painter.translate(_MARGIN, top)
            legend.paint(painter, self.key, inner, self.theme)
            painter.translate(-_MARGIN, -top)
            top += legend.places(self.key, inner)[-1].bottom() + 1
        right = width - _MARGIN - (_BESIDE + _BAR + 6 if self.bar else _MARGIN)
        area = QRectF(
            QPointF(_MARGIN + _BESIDE, top + 8), QPointF(right, max(height - _MARGIN - _BELOW, top + 30))
        )
        across, up = self._fitted(area)
        self._data(painter, area, across, up, scale)
        painter.setFont(small_font())
        self._bottom_axis(painter, area, across)
        self._upright_axis(painter, area, up, -1)
        if self.bar:
            strip = QRectF(area.right() + 6, area.top(), _BAR, area.height())
            painter.drawImage(strip, self.bar[1].scaled(_BAR, self.bar[1].height()))
            self._upright_axis(painter, strip, self.bar[0], 1)

    def _paragraph(self, painter: QPainter, text: str, font: QFont, role: str, top: int, width: int) -> int:
        """Returns its height."""
        place = QFontMetrics(font).boundingRect(QRect(_MARGIN, top, width, 0), _WRAP, text)
        painter.setFont(font)
        painter.setPen(shade(self.theme, role))
        painter.drawText(QRect(_MARGIN, top, width, place.height()), _WRAP | Qt.TextFlag.TextDontClip, text)
        return place.height()

    def _fitted(self, area: QRectF) -> tuple[Axis, Axis]:
        """The axes, one of them widened if the plot is `square`."""
        if not self.square:
            return self.across, self.up
        pairs = (self.across, area.width()), (self.up, area.height())
        unit = max(abs(axis.span[1] - axis.span[0]) / pixels for axis, pixels in pairs)
        fitted = []
        for axis, pixels in pairs:
            middle, half = sum(axis.span) / 2, unit * pixels / (2 if axis.span[1] > axis.span[0] else -2)
            fitted.append(replace(axis, span=(middle - half, middle + half)))
        return fitted[0], fitted[1]

    def _data(self, painter: QPainter, area: QRectF, across: Axis, up: Axis, scale: float) -> None:
        wide, high = (
            area.width() / (across.span[1] - across.span[0]),
            area.height() / (up.span[0] - up.span[1]),
        )
        to_pixels = QTransform(
            wide, 0, 0, high, area.left() - wide * across.span[0], area.top() - high * up.span[1]
        )
        if self.grid:
            painter.setPen(QPen(shade(self.theme, "grid"), 1))
            for share, _ in _shares(across, area.width()):
                at = area.left() + share * area.width()
                painter.drawLine(QLineF(at, area.top(), at, area.bottom()))
            for share, _ in _shares(up, area.height()):
                at = area.bottom() - share * area.height()
                painter.drawLine(QLineF(area.left(), at, area.right(), at))
        if self.image:
            # Resampled here: viewers differ in whether they blur a small image.
            density = scale if isinstance(painter.device(), QImage) else _MAP_DENSITY
            sampled = QImage((area.size() * density).toSize(), QImage.Format.Format_RGB32)
            sampled.fill(shade(self.theme, "surface"))
            with QPainter(sampled) as sampler:
                sampler.setRenderHint(QPainter.RenderHint.SmoothPixmapTransform, self.smooth)
                sampler.setTransform(
                    to_pixels * QTransform().scale(density, density).translate(-area.x(), -area.y())
                )
                sampler.drawImage(self.image[1], self.image[0])
            painter.setRenderHint(QPainter.RenderHint.LosslessImageRendering)
            painter.drawImage(area, sampled)
        painter.save()
        painter.setClipRect(area)
        painter.setFont(small_font())
        for stroke in self.strokes:
            stroke.draw(painter, to_pixels, self.theme, fine=True)
        painter.restore()

    def _bottom_axis(self, painter: QPainter, area: QRectF, axis: Axis) -> None:
        base = area.bottom()
        self._rule(painter, QLineF(area.left(), base, area.right(), base))
        for share, words in _shares(axis, area.width()):
            at = area.left() + share * area.width()
            self._rule(painter, QLineF(at, base, at, base + _TICK))
            self._words(painter, QRectF(at - 50, base + _TICK, 100, _LINE), _ALIGN.AlignHCenter, words)
        place = QRectF(area.left(), base + _BELOW - _LINE, area.width(), _LINE)
        self._words(painter, place, _ALIGN.AlignHCenter, axis.title)

    def _upright_axis(self, painter: QPainter, area: QRectF, axis: Axis, side: int) -> None:
        """On the left if `side` is -1, and on the right if it is 1."""
        edge, align = (area.left(), _ALIGN.AlignRight) if side < 0 else (area.right(), _ALIGN.AlignLeft)
        self._rule(painter, QLineF(edge, area.top(), edge, area.bottom()))
        for share, words in _shares(axis, area.height()):
            at = area.bottom() - share * area.height()
            self._rule(painter, QLineF(edge, at, edge + side * _TICK, at))
            place = QRectF(edge + side * (_TICK + 3), at - _LINE / 2, side * _BESIDE, _LINE).normalized()
            self._words(painter, place, align, words)
        painter.save()
        painter.translate(edge + side * (_BESIDE - _LINE / 2), area.center().y())
        painter.rotate(-90)
        place = QRectF(-area.height() / 2, -_LINE / 2, area.height(), _LINE)
        self._words(painter, place, _ALIGN.AlignHCenter, axis.title)
        painter.restore()

    def _rule(self, painter: QPainter, line: QLineF) -> None:
        painter.setPen(QPen(shade(self.theme, "faint"), 1))
        painter.drawLine(line)

    def _words(self, painter: QPainter, place: QRectF, align: Qt.AlignmentFlag, words: str) -> None:
        painter.setPen(shade(self.theme, "muted"))
        painter.drawText(place, align | _ALIGN.AlignVCenter | Qt.TextFlag.TextDontClip, words)


def check_size(size: Size) -> None:
    """Raises `InputError` unless it is a width and a height that a figure can have."""
    whole = isinstance(size, Sequence) and len(size) == 2 and all(isinstance(side, int) for side in size)
    if not (
        whole and all(least <= side <= MOST_PIXELS for least, side in zip(LEAST_SIZE, size, strict=True))
    ):
        raise InputError(
            f"A figure cannot have the size {size!r:.40}. Give its width and height in whole pixels, "
            f"from {LEAST_SIZE[0]} × {LEAST_SIZE[1]} to {MOST_PIXELS} × {MOST_PIXELS}."
        )


def _axis(item: Any, span: Sequence[float], inverted: bool) -> Axis:
    given = item._tickLevels  # The only trace of `setTicks`.

    def ticks(span: Span, pixels: float) -> list[tuple[float, str]]:
        if given is not None:
            return [tick for level in given for tick in level]
        return [
            tick
            for spacing, values in item.tickValues(*sorted(span), pixels)
            for tick in zip(values, item.tickStrings(values, 1, spacing), strict=True)
        ]

    low, high = map(float, span)
    return Axis(html.unescape(item.labelText), (high, low) if inverted else (low, high), ticks)


def _shares(axis: Axis, pixels: float) -> list[tuple[float, str]]:
    """Each tick's share of the way along the axis, and its number."""
    first, last = axis.span
    found = (((value - first) / (last - first), words) for value, words in axis.ticks(axis.span, pixels))
    return [(share, words) for share, words in found if -1e-9 <= share <= 1 + 1e-9]
