import numpy as np
import pytest
from PySide6.QtGui import QImage
from PySide6.QtWidgets import QApplication, QComboBox, QMainWindow

from gui import theme
from gui.inputs import Choice


def luminance(image):
    """Of each pixel, as WCAG 2 defines it."""
    image = image.convertToFormat(QImage.Format.Format_RGBX8888)
    rgb = np.array(image.constBits()).reshape(image.height(), image.width(), 4)[..., :3] / 255
    return np.where(rgb <= 0.04045, rgb / 12.92, ((rgb + 0.055) / 1.055) ** 2.4) @ [0.2126, 0.7152, 0.0722]


def contrast(first, second):
    return (np.maximum(first, second) + 0.05) / (np.minimum(first, second) + 0.05)


@pytest.mark.parametrize("kind", [Choice, QComboBox])
@pytest.mark.parametrize("name", theme.THEMES)
def test_a_drop_down_s_highlighted_entry_can_be_read_and_stands_out(qtbot, name, kind):
    window, box = QMainWindow(), kind()
    qtbot.addWidget(window)
    QApplication.setPalette(theme.palette(theme.THEMES[name]))
    window.setStyleSheet(theme.style_sheet(theme.THEMES[name]))
    box.addItems(["Highlighted", "Another"])
    window.setCentralWidget(box)
    window.show()
    box.showPopup()
    view = box.view()
    qtbot.waitUntil(view.isVisible)
    picture = view.viewport().grab().toImage()
    box.hidePopup()
    lit, other = (
        luminance(picture.copy(view.visualRect(view.model().index(row, 0)).adjusted(3, 3, -3, -3)))
        for row in (0, 1)
    )
    for entry in (lit, other):
        # Thin strokes do not quite reach the text's own colour.
        assert (contrast(entry, np.median(entry)) > 3).sum() > 30
    assert contrast(np.median(lit), np.median(other)) > 3
