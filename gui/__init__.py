"""The operator's console."""

import os
import sys

# pyqtgraph takes whichever Qt binding it is told to or finds first, and one process cannot mix two.
_bound = getattr(sys.modules.get("pyqtgraph.Qt"), "QT_LIB", "PySide6")
if "PyQt6.QtCore" in sys.modules and "PySide6.QtCore" not in sys.modules:
    _bound = "PyQt6"
if _bound != "PySide6":
    raise ImportError(
        f"The console needs PySide6, and this process already uses {_bound}. "
        "Import gui before pyqtgraph and leave PyQt out, or use gui in a process of its own."
    )
os.environ["PYQTGRAPH_QT_LIB"] = "PySide6"
