"""What a user can state about how a table is written."""

from typing import NamedTuple

from ..._base.dating.dates import ORDERS
from ..._base.errors import InputError, known

WEEK_SYSTEMS = ("iso", "mmwr")
_CHOICES = {
    "date_order": ORDERS,
    "weeks": WEEK_SYSTEMS,
    "decimal": (".", ","),
    "period": ("day", "week", "month"),
    "suppressed": ("missing", "zero", "middle"),
    "negative": ("missing", "zero"),
    "dated_by": ("start", "end"),
    "absent": ("missing", "folded"),
}


def check_choices(**stated: str | None) -> None:
    for option, choices in _CHOICES.items():
        known(filter(None, [stated.get(option)]), choices, "choice", option)


class Spelling(NamedTuple):
    """How a table is written, as `read_data` takes it. Each is None unless it was stated."""

    date_order: str | None = None
    weeks: str | None = None
    decimal: str | None = None
    period: str | None = None
    season_start: int | None = None
    suppressed: str | None = None

    def check(self) -> "Spelling":
        check_choices(**self._asdict())
        if self.season_start not in (None, *range(1, 54)):
            raise InputError(
                f"the season's start is {self.season_start}; make it a week or a month, such as 40"
            )
        return self
