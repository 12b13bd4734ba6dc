"""The result of the test of the whole network."""

from dataclasses import dataclass
from typing import Any

from .base import show_p


@dataclass(frozen=True, repr=False)
class NetworkResult:
    """The outcome of ``network_test``. Its numbers are Python's own, wherever the work was done."""

    statistic: float
    """The U-statistic over its estimated standard deviation: about 0 if nothing differs."""
    pvalue: float
    reject: bool
    settings: dict[str, Any]
    warnings: list[str]

    def _verdict(self) -> str:
        found = "the networks differ" if self.reject else "no difference was found"
        if (least := self.settings["least_pvalue"]) > self.settings["alpha"]:
            found = f"nothing could be found, as no p-value below {least:.2g} was possible"
        blocks = "{} + {} ".format(*self.settings["blocks"])
        blocks += "subjects" if self.settings["units"] == "subjects" else "blocks of rows"
        return f"{found} (p = {show_p(self.pvalue)}, from relabelling {blocks})."

    def __repr__(self) -> str:
        settings, reason = self.settings, self.settings.get("method_reason")
        sides = " against ".join(map("{} ({} rows)".format, settings["groups"], settings["rows"]))
        lines = f"{sides}, {settings['features']} features", f"Whole network: {self._verdict()}"
        return "\n".join([*lines, *([f"Note: {reason}."] if reason else [])])
