"""`fdtwin plugins`."""

from importlib import metadata

from twin.cli.output import say


def plugins() -> None:
    """List the installed drivers, estimators, trackers and designers. None of them is loaded."""
    from hwif.drivers.registry import GROUP
    from twin.support.plugins import METHODS, installed

    groups = {"drivers": {point.name: point.value for point in metadata.entry_points(group=GROUP)}}
    groups |= {f"{kind}s": installed(kind) for kind in METHODS}
    width = max(len(name) for group in groups.values() for name in group)
    for title, group in groups.items():
        say(title)
        for name, where in sorted(group.items()):
            say(f"  {name:{width}}  {where}")
