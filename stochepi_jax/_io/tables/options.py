"""What a user can state about how a table is written."""

from typing import NamedTuple

from ..._base.dates import ORDERS
from ..._base.errors import InputError, known

WEEK_SYSTEMS = ("iso", "mmwr")
_CHOICES = {
    "date_order": ORDERS,
    "weeks": WEEK_SYSTEMS,
    "decimal": (".", ","),
    "period": ("day", "week", "month"),
    "suppressed": ("missing", "zero", "middle"),
}


class Spelling(NamedTuple):
    """Each is None unless it was stated. `read_data` says what they mean."""

    date_order: str | None = None
    weeks: str | None = None
    decimal: str | None = None
    period: str | None = None
    season_start: int | None = None
    suppressed: str | None = None

    def checked(self) -> "Spelling":
        for option, choices in _CHOICES.items():
            known(filter(None, [getattr(self, option)]), choices, "choice", option)
        if self.season_start not in (None, *range(1, 54)):
            raise InputError(
                f"the season's start is {self.season_start}; make it a week or a month, such as 40"
            )
        return self
