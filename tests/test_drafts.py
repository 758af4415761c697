"""A problem that is filled in from a like economy's must be the one that would have been written."""

import numpy as np
import pytest

import gei_pyomo as gei
from benchmarks.families import draw
from gei_pyomo.agents.kkt import conditions
from gei_pyomo.economy.declarations import Key
from gei_pyomo.economy.members import Consumer
from gei_pyomo.model.feature import Feature
from gei_pyomo.model.guess import Guess
from gei_pyomo.model.layout import Complete, Layout
from gei_pyomo.model.posed import forget_compiled
from gei_pyomo.model.stacked import stacked
from tests.conftest import close


class Gift(Feature):
    """It writes its number into the terms, where no table shows it."""

    gift = Key(Consumer, read=lambda resolver, value, where: float(value))

    def cohort_key(self, consumer):
        return consumer.name

    def consumer(self, c):
        c.gets(0, c.cohort.first.gift)


def assert_same(one, two):
    for name, values in vars(one).items():
        if isinstance(values, np.ndarray):
            np.testing.assert_array_equal(values, getattr(two, name), name)
    for a, b in zip(one.stencils, two.stencils, strict=True):
        assert (a.shape, a.own, [p[1:] for p in a.pieces]) == (b.shape, b.own, [p[1:] for p in b.pieces])
        for x, y in zip(*([*s.variables, *s.numbers, *(p.rows for p in s.pieces)] for s in (a, b)), strict=True):
            np.testing.assert_array_equal(x, y)


def is_filled_in(layout):
    """Whether no terms were written for its problem. Fails if writing them gives another."""
    problem, derived = layout.problem, layout.conditions if layout.prunes else None
    filled_in = "sheets" not in vars(layout)
    assert_same(problem, written := layout.problem_of(layout.sheets))
    if derived:
        assert_same(derived, conditions(written, [sheet.wordings for sheet in layout.sheets]))
    return filled_in


def keys_of(economy):
    """One dotted key of each table of numbers."""
    for part in Complete(stacked(economy)).parts:
        for field in part.numbers:
            if isinstance(field.key, str) and field.key:
                labels = field.indices[-1] if len(field.by) > 1 else field.indices[-1:]
                yield field.key.format(*labels, member=part.member_name(0))


@pytest.mark.parametrize("family", ["real", "finance", "exchange", "frictions", "default", "tree", "recursive"])
def test_changed_numbers_give_the_problem_that_would_be_written(family):
    first, reused = draw(family, 0), []
    for key in keys_of(first):
        for value in (0.37, 0.0, 1.0, 1.00001):
            try:
                data = stacked(first.with_value(key, value))
            except gei.GeiError:
                continue
            with np.errstate(all="ignore"):
                reused += [is_filled_in(Complete(data)), is_filled_in(Layout(data, Guess(data)))]
    assert np.mean(reused) > 0.3


def test_the_certificate_reads_the_new_numbers():
    economy = gei.example("demarzo-eaves")
    eq, richer = gei.solve(economy), economy.with_value("consumers.A.endowment.today.x", 20.2)
    assert is_filled_in(Complete(stacked(richer)))
    assert "budgets" in gei.check(richer, eq.to_dict()).failures
    again = gei.solve(richer, start=eq)
    forget_compiled()
    close(again.prices, gei.solve(richer.replace()).prices)


def test_a_feature_that_does_not_vouch_for_its_terms_has_them_written_anew():
    for gift in (1.0, 2.0):
        economy = gei.Economy(goods=1, states=1, consumers=[gei.Consumer("ann", [1, 3], {"crra": 1}, gift=gift)])
        close(gei.solve(economy).consumption, [1 + gift, 3 + gift])
