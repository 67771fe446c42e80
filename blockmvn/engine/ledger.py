"""How much of this process's budget is held, and how to say that it is not enough."""

from blockmvn import messages
from blockmvn.engine import budget, machine
from blockmvn.engine.options import ProcessMemory
from blockmvn.errors import BudgetError

_BASELINE_VARIES = 4 * 2**20
"""By how much the size of Python and its libraries may differ from one start to the next."""


class Ledger:
    def __init__(self, memory: int | None) -> None:
        self.memory = memory or machine.default_memory()
        machine.trim()
        self.baseline = machine.resident() if isinstance(memory, ProcessMemory) else 0
        self.holdings: dict[object, int] = {}
        """The bytes of each array that stays in memory between steps."""

    @property
    def held(self) -> int:
        return sum(self.holdings.values())

    @property
    def room(self) -> int:
        """Bytes that nothing holds."""
        return budget.usable(self.memory - self.baseline) - self.held

    def memory_with(self, nbytes: int) -> int:
        """The `memory` that leaves room for `nbytes` more."""
        return self.baseline + budget.memory_for(nbytes + self.held)

    def short_of(self, nbytes: int, what: str, or_else: str = "") -> BudgetError:
        enough = self.memory_with(nbytes) + (_BASELINE_VARIES if self.baseline else 0)
        way = f"{or_else}, or raise" if or_else else "Raise"
        own = f", {messages.size(self.baseline)} of it for Python itself" if self.baseline else ""
        return BudgetError(
            f"{what} does not fit in memory={messages.size(self.memory)}. "
            f"{way} `memory` to {messages.size(enough)}{own}."
        )
