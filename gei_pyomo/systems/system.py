"""What an algorithm sees of a problem."""

from __future__ import annotations

from abc import ABC, abstractmethod

from gei_pyomo.arrays import Array
from gei_pyomo.systems.matrices import Matrix


class System(ABC):
    """Find z within its bounds with F(z) = 0, but F >= 0 at a lower bound and F <= 0 at an upper one.

    F is NaN outside its domain. Only the barrier method takes more or fewer rows than variables.
    """

    lower: Array
    upper: Array
    interior: Array  # bounds only fence these in: their rows are equations
    anchored: Array  # these may be pulled towards their start to make the problem easier
    scale: Array  # the natural size of each variable
    row_scale: Array

    @abstractmethod
    def residual(self, z: Array) -> Array: ...

    @abstractmethod
    def jacobian(self, z: Array) -> Matrix: ...
