"""A recording as files for other tools. docs/export.md gives the formats."""
