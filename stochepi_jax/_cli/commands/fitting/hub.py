"""The flags that write forecasts in a hub's format."""

import sys
from dataclasses import dataclass
from typing import TYPE_CHECKING

from cyclopts import Parameter

from ...cluster import place

if TYPE_CHECKING:
    from ...._results.forecast import Forecast
    from ...._results.score import Score


@Parameter(name="*", group="Hub")
@dataclass(kw_only=True)
class HubFlags:
    hub: str | None = None
    "Also write the forecasts to this .csv file, as a forecast hub takes them."
    location: str | None = None
    "The hub's code of the place, such as 06 or US."
    target: str = "wk inc flu hosp"
    "The hub's name for what is counted. Default: wk inc flu hosp."

    def save(self, result: "Forecast | Score") -> None:
        if self.hub is not None and not place()[0]:
            result.save_hub(self.hub, self.location, self.target)
            print(f"Saved {self.hub}", file=sys.stderr)
