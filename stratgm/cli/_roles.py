"""Which column plays which part, and how that is kept in a saved model's notes."""

from dataclasses import dataclass, field
from typing import Any

from stratgm.cli._graph._expression import Recipe

_LISTS = ("targets", "series", "features", "inputs")
_NAMES = ("weight", "time", "returns")
_SWITCHES = ("one_series", "keep_order")


def indicator_name(column: str, word: str) -> str:
    return f"{column}={word}"


@dataclass
class Roles:
    """Names of a table's columns. The variables are not in the notes, as the model has them."""

    variables: list[str] = field(default_factory=list)
    recipe: Recipe | None = None
    targets: list[str] = field(default_factory=list)
    series: list[str] = field(default_factory=list)
    features: list[str] = field(default_factory=list)
    weight: str | None = None
    time: str | None = None
    subject: str | None = None  # only a fit needs it, so it is not in the notes
    one_series: bool = False
    keep_order: bool = False
    returns: str | None = None  # "log" or "simple", if the variables' columns hold prices
    inputs: list[str] = field(default_factory=list)  # variables that ``returns`` leaves alone
    indicators: dict[str, list[str]] = field(default_factory=dict)  # each column's words
    max_gap: float | str | None = None  # the estimator's, so not in the notes

    @property
    def columns(self) -> list[str]:
        """The columns that the variables come from."""
        origin = {indicator_name(c, w): c for c, words in self.indicators.items() for w in words}
        return list(dict.fromkeys(origin.get(name, name) for name in self.variables))

    @property
    def others(self) -> list[str]:
        """The columns with a part other than variable or stratum."""
        single = [name for name in (self.weight, self.time, self.subject) if name is not None]
        return [*self.targets, *self.series, *self.features, *single]

    @property
    def used(self) -> list[str]:
        """All the columns that are read."""
        return [*self.columns, *self.others, *(self.recipe.columns if self.recipe else ())]

    def to_notes(self) -> dict[str, Any]:
        """These keys are part of the file format. Those without a value are left out."""
        columns = {key: getattr(self, key) for key in (*_LISTS, *_NAMES, *_SWITCHES, "indicators")}
        notes = {"columns": {key: value for key, value in columns.items() if value}}
        return notes | ({} if self.recipe is None else {"recipe": self.recipe.to_json()})

    @classmethod
    def from_notes(cls, notes: dict[str, Any]) -> "Roles":
        columns = notes["columns"]
        roles = cls(recipe=Recipe.from_json(notes["recipe"]) if "recipe" in notes else None)
        for key in _LISTS:
            setattr(roles, key, [str(name) for name in columns.get(key, ())])
        for key in _NAMES:
            setattr(roles, key, str(columns[key]) if key in columns else None)
        for key in _SWITCHES:
            setattr(roles, key, bool(columns.get(key)))
        for name, words in columns.get("indicators", {}).items():
            roles.indicators[name] = [str(word) for word in words]
        return roles
