"""MkDocs hooks that add the pages which docs/ does not hold: the README and the API reference."""

import ast
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel

ROOT = Path(__file__).resolve().parents[1]
PACKAGES = ("hwif", "twin", "gui")
# Public, although no `__all__` lists them.
UNLISTED = {
    "twin.design.baselines": ["snr_design", "trace_design"],
    "twin.sensing.calibration": ["element_gains"],
    "twin.station.service": ["Station"],
}
WHOLLY_PUBLIC = ("twin.sensing.music",)
# A link from a page to a file of the repository outside docs/.
OUTWARD_LINK = re.compile(r"\]\(\.\./([^)#]+)")


def public_names() -> dict[str, list[str]]:
    """Each public module's names. They are read from the source, so the build needs no Qt and no extra."""
    found = dict(UNLISTED)
    for path in (path for package in PACKAGES for path in (ROOT / package).rglob("*.py")):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        body = ast.parse(path.read_text("utf-8")).body
        if module in WHOLLY_PUBLIC:
            defined = [node.name for node in body if isinstance(node, ast.FunctionDef | ast.ClassDef)]
            found[module] = [name for name in defined if not name.startswith("_")]
        for node in body:
            if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "__all__":
                found[module] = ast.literal_eval(node.value)
    return dict(sorted(found.items()))


def api_page(module: str, names: list[str]) -> str:
    head = f"::: {module}\n    options: {{members: false, heading_level: 1, show_root_full_path: true}}\n"
    return "\n".join([head, *(f"::: {module}.{name}\n" for name in names)])


def on_files(files: Files, config: MkDocsConfig) -> Files:
    outside = {
        name for page in files.documentation_pages() for name in OUTWARD_LINK.findall(page.content_string)
    }
    for name in outside:
        source, unlisted = str(ROOT / name), InclusionLevel.NOT_IN_NAV
        files.append(File.generated(config, f"source/{name}", abs_src_path=source, inclusion=unlisted))

    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))

    entries = []
    for module, names in public_names().items():
        files.append(File.generated(config, f"api/{module}.md", content=api_page(module, names)))
        entries.append({module: f"api/{module}.md"})
    config.nav = [*config.nav, {"API reference": entries}]
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    return OUTWARD_LINK.sub(r"](source/\1", markdown)
