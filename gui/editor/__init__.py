"""The scene editor."""

from gui.editor.panel import EditorPanel

__all__ = ["EditorPanel"]
