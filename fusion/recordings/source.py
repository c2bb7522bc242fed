"""The `[recording]` table. The options of `fusion select` fill in the same one."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from fusion.settings import Band, Name
from fusion.tomlfile import Rate, Table, listed


def _text(value: Any) -> Any:
    """Labels and column names are often numbers, and are then written without quotes."""
    if isinstance(value, list):
        return [_text(each) for each in value]
    return str(value).lower() if isinstance(value, int | float) else value


Text = Annotated[str, BeforeValidator(_text)]
Texts = Annotated[list[Text], BeforeValidator(listed)]


class Source(Table):
    files: Annotated[Texts, Field(min_length=1)]
    target: Annotated[Texts, Field(min_length=1)]
    noise: Annotated[Texts, Field(min_length=1)]
    band: Band | None = None
    rate: Rate | None = None
    label_column: Text | None = None
    encoding: str | None = None
    channels: Texts = Field(default=[])
    exclude: Texts = Field(default=[])
    events: Texts = Field(default=[])
    nodes: dict[Name, Annotated[Texts, Field(min_length=1)]] = Field(default={})
    side_by_side: bool | None = None
