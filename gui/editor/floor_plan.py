"""The floor plan under the mouse: each gesture becomes one edit of the draft."""

import math
from dataclasses import dataclass, replace
from operator import methodcaller

import numpy as np
from PySide6.QtCore import QEvent, QPointF, QRectF, Qt, Signal
from PySide6.QtGui import QKeyEvent, QMouseEvent, QPainter, QPaintEvent, QWheelEvent
from PySide6.QtWidgets import QWidget

from gui.editor.canvas import Canvas, View
from gui.editor.editing import Editing
from gui.editor.pages import is_body
from gui.theme import THEMES
from hwif.arrays import Real
from twin.scenario.floor_plan import Shape

TOOLS = {
    "Select": "Drag a thing, or a square handle of the chosen one. The wheel zooms, and a double click fits.",
    "Target": "Click to add a point target. Hold Shift to add several.",
    "Person": "Click to add a person. Hold Shift to add several.",
    "UE": "Click to put the UE there.",
    "Furniture": "Click to add a piece of furniture. Hold Shift to add several.",
    "Wall": "Drag from one end of a flat reflector to the other.",
    "Path": "Click each corner of the path. Double-click the last, or click the body to close a loop.",
    "Circle": "Drag from the centre to the rim of a circle for the chosen body.",
}
_ADDERS = {"Target": "add_target", "Person": "add_person", "UE": "add_ue", "Furniture": "add_furniture"}
_TYPED = {"Wall": "x1, y1, x2, y2", "Path": "x1, y1, x2, y2, …", "Circle": "x, y, radius"}
_SNAP_M = 0.05
# How near a click must be to a thing, and how far it must move to be a drag.
_REACH_PX, _DRAG_PX = 9, 4
_ZOOM_STEP, _PX_PER_M = 1.2, (0.1, 5000.0)


@dataclass
class _Drag:
    start_px: QPointF
    view: View
    shape: Shape | None = None
    handle: int | None = None
    moved: bool = False


class FloorPlan(QWidget):
    picked = Signal(str)
    edited = Signal(object)
    """With the edit."""
    finished = Signal()
    """A tool has done its job, or was put down."""
    hovered = Signal(str)

    def __init__(self, editing: Editing) -> None:
        super().__init__()
        self.theme = THEMES["dark"]
        self.chosen = ""
        self.speed_m_s = 1.0
        self._editing = editing
        self._tool = "Select"
        self._view: View | None = None
        self._drag: _Drag | None = None
        self._corners: list[Real] = []
        self._cursor_px = QPointF()
        self.setMouseTracking(True)
        self.setFocusPolicy(Qt.FocusPolicy.ClickFocus)
        self.setAccessibleName("Floor plan")

    @property
    def view(self) -> View:
        return self._view or View.fitted(self._editing.now, QRectF(self.rect()))

    def fit(self) -> None:
        self._view = None
        self.update()

    def take(self, tool: str) -> None:
        self._tool, self._drag, self._corners = tool, None, []
        self.setCursor(Qt.CursorShape.ArrowCursor if tool == "Select" else Qt.CursorShape.CrossCursor)
        self.update()

    def place(self, numbers: list[float]) -> str:
        """Do with typed metres what the tool does with the mouse. Returns any fault."""
        count, body = len(numbers), self._body()
        if self._tool in _ADDERS and count in (2, 3):
            self.edited.emit(methodcaller(_ADDERS[self._tool], numbers))
        elif self._tool == "Wall" and count == 4:
            self.edited.emit(methodcaller("add_wall", numbers[:2], numbers[2:]))
        elif self._tool == "Circle" and count == 3 and body:
            self.edited.emit(methodcaller("set_circle", body.key, numbers[:2], numbers[2], self.speed_m_s))
        elif self._tool == "Path" and count and not count % 2:
            self._corners += list(np.reshape(numbers, (-1, 2)))
            self._end_path()
        else:
            return f"Type {self.wanted}, in metres, with commas between them."
        self.finished.emit()
        return ""

    @property
    def wanted(self) -> str:
        """The numbers that `place` takes with the present tool."""
        return _TYPED.get(self._tool, "x, y or x, y, z")

    def mousePressEvent(self, event: QMouseEvent) -> None:
        at = self._cursor_px = event.position()
        if event.button() == Qt.MouseButton.RightButton:
            self._end_path()
        elif event.button() != Qt.MouseButton.LeftButton:
            return
        elif self._tool in _ADDERS:
            self.edited.emit(methodcaller(_ADDERS[self._tool], self._place(at).tolist()))
            if not event.modifiers() & Qt.KeyboardModifier.ShiftModifier:
                self.finished.emit()
        elif self._tool == "Path":
            body = self._body()
            if body and _distance_px(self.view.pixels(body.outline_m[:1]), at) <= _REACH_PX:
                if self._corners:
                    self._end_path(loop=True)
            else:
                self._corners.append(self._place(at))
        else:
            shape, handle = self._hit(at) if self._tool == "Select" else (None, None)
            self._drag = _Drag(at, self.view, shape, handle)
            if shape:
                self.picked.emit(shape.key)
        self.update()

    def mouseDoubleClickEvent(self, event: QMouseEvent) -> None:
        if self._tool == "Path":
            self._end_path()
        elif self._tool == "Select" and self._hit(event.position())[0] is None:
            self.fit()
        elif self._tool not in _ADDERS:
            self.mousePressEvent(event)

    def mouseMoveEvent(self, event: QMouseEvent) -> None:
        at = self._cursor_px = event.position()
        if drag := self._drag:
            by = at - drag.start_px
            drag.moved |= by.manhattanLength() > _DRAG_PX
            if drag.moved and self._tool == "Select" and drag.shape is None:
                x, y = drag.view.origin_px
                self._view = replace(drag.view, origin_px=(x + by.x(), y + by.y()))
        self.hovered.emit("x {:.2f} m, y {:.2f} m".format(*self._place(at)))
        if drag or self._tool == "Path":
            self.update()

    def mouseReleaseEvent(self, event: QMouseEvent) -> None:
        if event.button() != Qt.MouseButton.LeftButton:
            return
        drag, self._drag = self._drag, None
        self.update()
        if drag is None or not drag.moved:
            return
        start, end = self._place(drag.start_px).tolist(), self._place(event.position()).tolist()
        if self._tool == "Wall":
            self.edited.emit(methodcaller("add_wall", start, end))
        elif self._tool == "Circle":
            radius_m = round(math.dist(start, end), 2)
            self.edited.emit(methodcaller("set_circle", self.chosen, start, radius_m, self.speed_m_s))
        elif drag.shape and drag.handle is not None:
            self.edited.emit(methodcaller("reshape", drag.shape.key, drag.handle, end))
        elif drag.shape:
            self.edited.emit(
                methodcaller("shift", drag.shape.key, self._shift(drag, event.position()).tolist())
            )
        self.finished.emit()

    def wheelEvent(self, event: QWheelEvent) -> None:
        view, at = self.view, event.position()
        scale = float(np.clip(view.px_per_m * _ZOOM_STEP ** (event.angleDelta().y() / 120), *_PX_PER_M))
        x_m, y_m = view.metres(at)
        if not self._drag:
            self._view = View((at.x() - scale * x_m, at.y() + scale * y_m), scale)
            self.update()

    def keyPressEvent(self, event: QKeyEvent) -> None:
        if event.key() in (Qt.Key.Key_Return, Qt.Key.Key_Enter):
            self._end_path()
        else:
            event.ignore()

    def leaveEvent(self, event: QEvent) -> None:
        self.hovered.emit("")

    def paintEvent(self, event: QPaintEvent) -> None:
        now = self._editing.now
        with QPainter(self) as painter:
            canvas = Canvas(painter, self.view, self.theme)
            canvas.ground(now, QRectF(self.rect()))
            for shape in reversed(now.shapes):
                canvas.shape(shape, shape.key == self.chosen)
            self._sketch(canvas)

    def _sketch(self, canvas: Canvas) -> None:
        """What the gesture under way would make."""
        drag, to_m = self._drag, self._place(self._cursor_px)
        if self._tool == "Path" and (body := self._body()):
            points_m = np.array([body.outline_m[0, :2], *self._corners, *([to_m] * self.underMouse())])
        elif not (drag and drag.moved):
            return
        elif self._tool == "Wall":
            points_m = np.array([self._place(drag.start_px), to_m])
        elif self._tool == "Circle":
            centre_m, turn = self._place(drag.start_px), np.linspace(0, math.tau, 73)
            points_m = centre_m + math.dist(centre_m, to_m) * np.stack([np.cos(turn), np.sin(turn)], 1)
        elif drag.shape and drag.handle is not None:
            points_m = _pulled(drag.shape, drag.handle, to_m)
        elif drag.shape:
            points_m = drag.shape.outline_m[:, :2] + self._shift(drag, self._cursor_px)
            canvas.shape(Shape("", drag.shape.kind, "", points_m), False)
        else:
            return
        canvas.line(points_m, "text", 1.5, dashed=True)

    def _end_path(self, loop: bool = False) -> None:
        if self._corners and (body := self._body()):
            places = [body.outline_m[0, :2].tolist(), *(corner.tolist() for corner in self._corners)]
            self.edited.emit(methodcaller("set_path", body.key, places, self.speed_m_s, loop))
        self.finished.emit()

    def _body(self) -> Shape | None:
        return next(
            (each for each in self._editing.now.shapes if each.key == self.chosen and is_body(each.key)), None
        )

    def _place(self, at: QPointF) -> Real:
        return np.asarray(np.round(self.view.metres(at) / _SNAP_M) * _SNAP_M + 0.0)

    def _shift(self, drag: _Drag, to: QPointF) -> Real:
        by_m = self.view.metres(to) - self.view.metres(drag.start_px)
        return np.asarray(np.round(by_m / _SNAP_M) * _SNAP_M)

    def _hit(self, at: QPointF) -> tuple[Shape | None, int | None]:
        """A handle of the chosen thing, else the nearest marker, else the nearest line."""
        view, shapes = self.view, self._editing.now.shapes
        for shape in (shape for shape in shapes if shape.key == self.chosen and shape.kind != "room"):
            for handle, handle_m in enumerate(shape.handles_m):
                if _distance_px(view.pixels(handle_m[None]), at) <= _REACH_PX:
                    return shape, handle
        markers = [(shape, shape.outline_m[:1]) for shape in shapes if shape.kind not in ("room", "wall")]
        for candidates in (markers, [(shape, shape.outline_m) for shape in shapes]):
            distances = [_distance_px(view.pixels(points_m), at) for _, points_m in candidates]
            if min(distances, default=math.inf) <= _REACH_PX:
                shape = candidates[int(np.argmin(distances))][0]
                if shape.kind != "room":
                    return shape, None
                # Anywhere along a side of the room is that side's handle.
                gaps_m = np.abs(shape.handles_m[:, :2] - view.metres(at))[range(4), [0, 0, 1, 1]]
                return shape, int(gaps_m.argmin())
        return None, None


def _pulled(shape: Shape, handle: int, to_m: Real) -> Real:
    """(n, xy) of the lines that show where a handle is going."""
    handles_m = shape.handles_m[:, :2].copy()
    if shape.kind == "room":
        points_m, axis = shape.outline_m[:, :2].copy(), handle // 2
        points_m[points_m[:, axis] == handles_m[handle, axis], axis] = to_m[axis]
        return points_m
    if len(handles_m) == 1:
        return np.array([handles_m[0], to_m])
    handles_m[handle] = to_m
    return handles_m


def _distance_px(line_px: Real, at: QPointF) -> float:
    """From a line through points (n, xy), or from the only one."""
    starts = line_px - [at.x(), at.y()]
    steps = np.diff(starts, axis=0, append=starts[-1:])
    along = np.clip(-(starts * steps).sum(1) / np.maximum((steps**2).sum(1), 1e-12), 0, 1)
    return float(np.linalg.norm(starts + along[:, None] * steps, axis=1).min())
