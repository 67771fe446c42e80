"""What a call asks for, and whether an earlier job was the same."""

import json
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from blockmvn.engine.budget import Workload
from blockmvn.tiles.labelled import Labelled

Inputs = Mapping[str, Labelled | None]
Description = dict[str, Any]
"""A request as JSON. A job that has begun adds its tile size and its seed."""


@dataclass(frozen=True)
class Request:
    """Everything that decides a result."""

    operation: str
    workload: Workload
    inputs: Inputs
    _: KW_ONLY
    settings: Mapping[str, Any] = field(default_factory=dict)
    random: bool = False
    seed: int | None = None

    @property
    def draws_seed(self) -> bool:
        return self.random and self.seed is None

    def describe(self) -> Description:
        """This reads every input that has no checksums of its own."""
        inputs = {name: array.identity() for name, array in self.inputs.items() if array}
        job = {"operation": self.operation, "inputs": inputs, "options": dict(self.settings)}
        return dict(json.loads(json.dumps(job)))

    def difference(self, new: Description, old: Mapping[str, Any], tile: int | None) -> str:
        """Why an earlier job is not this one, or nothing if it is."""
        if new["operation"] != old.get("operation"):
            return f"it came from `{old.get('operation')}`"
        for key in sorted({*new["inputs"], *old["inputs"]}):
            array = self.inputs.get(key)
            if array and new["inputs"][key] is None:
                return f"there is no telling whether {array.name} is the same"
            if new["inputs"].get(key) != old["inputs"].get(key):
                return f"the input changed: it was made with a different `{key}`"
        wanted, had = dict(new["options"]), dict(old["options"])
        # A call that names no seed or tile size takes those of the earlier job.
        if self.seed is not None:
            wanted["seed"], had["seed"] = self.seed, old.get("seed")
        if tile and min(tile, self.workload.d) != old.get("tile"):
            wanted["tile"], had["tile"] = tile, old.get("tile")
        for key in sorted({*wanted, *had}):
            before, now = had.get(key), wanted.get(key)
            if before != now:
                return f"it was made with different options: {key}={before}, not {now}"
        return ""
