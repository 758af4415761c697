"""What a feature of an economy can do. A feature overrides only what it needs, and most need only `consumer`."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping
from enum import IntEnum
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from gei_pyomo.agents.terms import TermLike
from gei_pyomo.arrays import Array
from gei_pyomo.economy.declarations import Declared, Declaring, Key
from gei_pyomo.economy.economy import Economy
from gei_pyomo.economy.members import Asset, Consumer
from gei_pyomo.files.formula import Operation, Symbol
from gei_pyomo.model.vocabulary import Choice, Measure, Price, Report, Rule

if TYPE_CHECKING:
    from gei_pyomo.algorithms.run import Monitor
    from gei_pyomo.certificate.ledger import Ledger
    from gei_pyomo.model.consumer import ConsumerTerms
    from gei_pyomo.model.fields import Part
    from gei_pyomo.model.guess import Guess
    from gei_pyomo.model.layout import Complete, Layout
    from gei_pyomo.model.outcome import Outcome
    from gei_pyomo.model.payments import Payments
    from gei_pyomo.model.scaling import Scaling
    from gei_pyomo.model.sheet import Node, Sheet
    from gei_pyomo.model.stacked import Cohort, Stacked
    from gei_pyomo.model.trades import Side, Trades
    from gei_pyomo.model.valuation import Valuation
    from gei_pyomo.pyomo_types import Model

Values = dict[Declared, Any]  # by declaration, with a first axis over members where they differ
Recipe = tuple[Any, Any]  # two masks


class Friction(IntEnum):
    """How far trade in an asset differs from buying and selling any amount at its price."""

    NONE = 0
    ON_SALES = 1  # only selling short is hindered
    ANY = 2


class Feature(Declaring):
    """An instance belongs to one economy that uses the feature. Shortcuts and solvers know it by its `name`.

    The defaults are the cautious ones: a feature that says nothing bars every shortcut, and its agents' problems are
    not taken to be concave.
    """

    name: ClassVar[str] = ""  # as it reads after "This economy has"
    concave: ClassVar[bool] = False  # whether it keeps a concave problem concave, which spares the proof
    all_in_tables: ClassVar[bool] = False  # whether its tables and `cohort_key` alone decide its terms, which are kept
    beyond_agents: ClassVar[str] = ""  # why agents' problems and markets alone cannot state it, if so

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.name = vars(cls).get("name") or cls.__name__.lower()

    def __init__(self, data: Stacked) -> None:
        self.data, self.economy = data, data.economy
        self.keys = [key for key in self.declared if isinstance(key, Key)]
        self._own = [key for key in self.keys if key.owner is Consumer]

    # The shape of the economy

    @property
    def idle(self) -> bool:
        """Whether the keys have values that change nothing, so that no shortcut need know of them."""
        return False

    def cohort_key(self, consumer: Consumer) -> Hashable:
        """Equal for consumers whose terms differ only in numbers."""
        return tuple(_shape(key.of(consumer)) for key in self._own) if self._own else None

    def applies(self, cohort: Cohort) -> bool:
        """Whether these consumers get the feature's declarations and terms."""
        return len(self._own) < max(len(self.keys), 1) or any(key.name in vars(cohort.first) for key in self._own)

    def tastes(self, cohort: Cohort) -> Iterator[tuple[str, Array, list[Any]]]:
        """Utilities that replace the usual one: a dotted key, the nodes as a mask, and each member's utility."""
        return iter(())

    def steers(self, cohort: Cohort) -> Array | bool:
        """By node and good: where more than its price and the consumer's taste decides how much is consumed."""
        return False

    def carry_income(self, alive: Array) -> None:
        """Mark, by consumer and node, where the feature can bring income to someone who would have none."""

    def frictions(self) -> Array:
        """By asset. Only assets without any are treated as redundant, or replaced by Arrow securities."""
        return np.full(len(self.economy.assets), Friction.ANY)

    def splits(self) -> Array:
        """The assets whose purchases and sales must be told apart."""
        return np.zeros(len(self.economy.assets), dtype=bool)

    def expiring(self) -> Array:
        """The assets that live for one period, whatever their `rollover` says."""
        return np.zeros(len(self.economy.assets), dtype=bool)

    def unlimited(self, economy: Economy, assets: Array) -> Economy:
        """The economy without the limits that the feature puts on positions in these assets."""
        return economy

    def recipes(self) -> Iterator[Recipe]:
        """Pairs of what the feature can make, by node and good, and which goods it uses up."""
        return iter(())

    # The agents' problems

    def declare(self, part: Part) -> None:
        """Add a cohort's numbers, choices and rules. By default that is each one, wherever its axes allow."""
        for table in self.declared:
            if isinstance(table, Choice | Rule) or (table in self._own and isinstance(table, Key) and not table.read):
                part.add(table)

    def declare_markets(self, part: Part) -> None:
        """Add the numbers that are common to all, and the variables that agents take as given."""
        for table in self.declared:
            if isinstance(table, Price) or (isinstance(table, Key) and table.owner is Asset and not table.read):
                part.add(table)

    def declare_firm(self, part: Part) -> None:
        """Add to the tables of a firm that is more than an activity."""

    def consumer(self, c: ConsumerTerms) -> None:
        """Add a consumer's terms at one node."""

    def firm(self, f: Any) -> None:
        """Add the terms of a firm that is more than an activity."""

    def trade_kinds(self, side: Side, firms: Array, items: Array) -> Array | int:
        """For pairs of a firm and a good: equal where the next two hooks write one formula, and 0 where none."""
        return 0

    def surcharge(self, t: Trades) -> TermLike:
        """What to add to the market price, to get the price that these firms face."""
        return 0.0

    def traded(self, t: Trades, amount: TermLike) -> None:
        """Add the terms that follow from the gross amounts that these firms use or make."""

    def market(self, m: Node) -> None:
        """Add the terms of the outside conditions at one node that no agent supplies."""

    def symbol(self, node: Node, s: Symbol) -> TermLike | None:
        """What a name in a formula stands for, if it is this feature's."""
        return None

    def corner(self, node: Node, corner: Operation, a: TermLike, b: TermLike) -> TermLike | None:
        """What stands for a formula's min or max of a and b, if not itself."""
        return None

    def symbol_values(self, s: Symbol, outcome: Outcome, members: Array) -> Array | float | None:
        """The same in numbers, by member and node."""
        return None

    def parts(self, layout: Complete) -> Iterator[Part]:
        """Agents other than consumers."""
        return iter(())

    def sheets(self, layout: Complete, part: Part) -> Iterator[Sheet]:
        """The terms of one of those."""
        return iter(())

    # Solving

    def plan(self, guess: Guess, prices: Array, given: bool) -> Array:
        """Improve the guess of what is made, before consumers act on it. Returns the prices, which may be `given`."""
        return prices

    def guess_values(self, guess: Guess) -> None:
        """Correct `guess.log_values`, from which assets are priced, if utility is no expected sum over nodes."""

    def guess(self, guess: Guess) -> None:
        """Improve the first guess. Without this, each choice starts just inside its bounds."""

    def candidates(self, guess: Guess) -> Iterator[tuple[str, Outcome]]:
        """Named points that may be equilibria as they stand, which `auto` tries to certify before any step."""
        return iter(())

    def starts(self, guess: Guess, monitor: Monitor) -> Iterator[tuple[str, Outcome]]:
        """Points that take some solving to find, for `auto` to go on from, each with the name of that stage."""
        return iter(())

    def sizes(self, scaling: Scaling, part: Part) -> Mapping[Declared, tuple[Any, Any]]:
        """The natural size of some unknowns and of their conditions, where what their terms suggest will not do."""
        return {}

    def milder(self, economy: Economy, guess: Guess) -> Economy:
        """The economy with the feature's numbers made moderate, where the search may start. Its shape must stay."""
        return economy

    def relaxations(self, model: Model, layout: Layout) -> Iterator[str]:
        """Change the Pyomo model step by step, for an outside solver that failed, and describe each step."""
        return iter(())

    # Results

    def reports(self) -> Iterable[Report]:
        """The tables that this economy's results have."""
        return [r for t in self.declared if (r := t if isinstance(t, Report) else getattr(t, "report", None))]

    def encode(self, part: Part, outcome: Outcome) -> Values:
        """The values of the variables that are no table of the result."""
        return {}

    def decode(self, part: Part, values: Values, outcome: Outcome) -> None:
        """Fill in the tables that are no variable."""

    def conventions(self, outcome: Outcome, dust: float) -> Outcome:
        """The outcome to report, where an equilibrium leaves a choice."""
        return outcome

    def solid(self, part: Part, valuation: Valuation) -> Values:
        """The variables that the certificate may not take for dust, however small they are in their rows."""
        return {}

    def binding(self, valuation: Valuation) -> Array | bool:
        """The assets in which one of the feature's constraints holds somebody back."""
        return False

    def concave_rows(self, part: Part) -> Array:
        """The rows of these agents that need no proof of concavity, even where another feature's do."""
        return np.zeros(0, dtype=int)

    def certify(self, ledger: Ledger, valuation: Valuation) -> None:
        """Check what an equilibrium needs besides optimal plans and the outside conditions."""

    def measures(self, outcome: Outcome) -> Mapping[Measure, Array]:
        """The tables that follow from the rest of a result."""
        return {}

    def payments(self, p: Payments) -> None:
        """Add to an accounting matrix the money that changes hands other than for goods and assets."""

    def notes(self, outcome: Outcome) -> Iterator[str]:
        return iter(())

    def findings(self) -> Iterator[tuple[str, str, str]]:
        """What is wrong or fragile in the economy's data: "problem" or "caution", a cause and a message."""
        return iter(())


def _shape(value: Any) -> Hashable:
    """What is left of a key's value without its numbers."""
    if isinstance(value, Mapping):
        return tuple((name, _shape(item)) for name, item in value.items())
    if isinstance(value, tuple):
        return tuple(map(_shape, value))
    return value if value is None or isinstance(value, str) else getattr(value, "shape", ())
