"""How the designer works. These keys are part of a scenario's `[design]` table."""

from twin.section import Section


class Options(Section):
    pass
