"""The `[scpi.commands]` table. A template is one command, and only the driver's own numbers go into it."""

import re
from collections.abc import Mapping
from typing import Annotated, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator

_FIELD = re.compile(r"\{([a-z_]+)\}")
_TABLE = ("tx_phases_deg", "rx_phases_deg", "tx_codes", "rx_codes", "tx_beam", "rx_beam")


def fields(template: str) -> set[str]:
    return set(_FIELD.findall(template))


def fill(template: str, values: Mapping[str, object]) -> str:
    """Plain substitution, as `str.format` would let a field reach attributes and items."""
    return _FIELD.sub(lambda match: str(values[match[1]]), template)


def _taking(*names: str, query: bool = False) -> AfterValidator:
    def check(template: str) -> str:
        if not template.strip() or not (template.isascii() and template.isprintable()) or ";" in template:
            raise ValueError("write one command in printable ASCII, without ';' or a line break")
        text = _FIELD.sub("0", template)
        if "{" in text or "}" in text or not fields(template) <= set(names):
            allowed = ", ".join(f"{{{name}}}" for name in names)
            raise ValueError(f"use only the fields {allowed}, just so" if names else "this takes no fields")
        # Either would make the instrument take the commands that follow as data.
        if re.search(r"#[0-9]", text) or re.search("[\"']", re.sub("\"[^\"]*\"|'[^']*'", "", text)):
            raise ValueError("close every quote, and leave out binary blocks")
        if ("?" in text) != query:
            raise ValueError("write a query, with '?'" if query else "write a command, not a query with '?'")
        return template

    return AfterValidator(check)


_Plain = Annotated[str, _taking()]
_Query = Annotated[str, _taking(query=True)]


class Commands(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    rf_on: _Plain = "OUTP ON"
    rf_off: _Plain = "OUTP OFF"
    clear: _Plain = "*CLS"
    error: _Query = "SYST:ERR?"
    arm: tuple[Annotated[str, _taking("slots", "dwell", "symbols", "period")], ...] = Field(
        ("SEQ:FRAM {slots},{dwell},{period}", "SEQ:ARM"), min_length=1
    )
    load: tuple[Annotated[str, _taking("slot", *_TABLE)], ...] = (
        "TABL:TX {slot},{tx_phases_deg}",
        "TABL:RX {slot},{rx_phases_deg}",
    )
    commit: Annotated[str, _taking("sample")] = "TABL:COMM {sample}"
    committed: _Query = "TABL:COMM?"
    position: _Query = "SEQ:POS?"

    @property
    def load_fields(self) -> set[str]:
        return {name for template in self.load for name in fields(template)}

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not fields(self.commit):
            raise ValueError("commit must say when; put {sample} in it")
        for side in ("tx", "rx"):
            if not self.load_fields & {f"{side}_phases_deg", f"{side}_codes", f"{side}_beam"}:
                raise ValueError(
                    f"load sets no {side} beams; use {{{side}_phases_deg}} or {{{side}_codes}}, "
                    f"or {{{side}_beam}} with a codebook"
                )
        return self
