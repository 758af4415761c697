"""AMPL's `.nl` files out, and a solver's `.sol` files back in."""

from __future__ import annotations

import io
import re
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from pyomo.contrib.solver.solvers.asl_sol_reader import parse_asl_sol_file
from pyomo.core import Constraint, TransformationFactory, Var, value
from pyomo.core.expr.relational_expr import RangedExpression
from pyomo.mpec import Complementarity, complements
from pyomo.mpec.plugins import mpec4  # noqa: F401 (registers mpec.nl)
from pyomo.repn.plugins.nl_writer import NLWriter

from gei_pyomo.economy.economy import Economy
from gei_pyomo.errors import InputError, NotApplicable
from gei_pyomo.files.text import PathLike, read_text, replacing
from gei_pyomo.interop import completing, stacking
from gei_pyomo.interop.models import LastRun, build_model, origin_of, read_solution
from gei_pyomo.pyomo_types import Model, Variable, is_model
from gei_pyomo.results.certificate import CHECK_TOLERANCE
from gei_pyomo.search.search import checked_tolerance

# As Ipopt's log, PATH's log and the message of many an AMPL solver give it.
_COUNTS = (r"Number of Iterations\.+: *(\d+)", r"Major Iterations[. ]+(\d+)", r"\b(\d+) (?:\w+ )?iterations\b")


def iterations_in(log: str) -> int | None:
    return next((int(found[-1]) for pattern in _COUNTS if (found := re.findall(pattern, log))), None)


def _index_by_text(model: Any) -> None:
    """The transformation sorts each component's indices, and fails where they mix numbers and names."""
    for family in list(model.component_objects(Complementarity, active=True)):
        try:
            sorted(family.keys())
        except TypeError:
            sides = {str(index): pair._args for index, pair in family.items() if pair.active}
            block, name = family.parent_block(), family.local_name
            block.del_component(family)
            block.add_component(name, renamed := Complementarity(list(sides)))
            for index, pair in sides.items():
                renamed[index].set_value(pair)


def pair_for_ampl(model: Any) -> None:
    """Transform complementarity for the `.nl` writer, and start the helper variables that this adds."""
    _index_by_text(model)
    pairs = list(model.component_data_objects(Complementarity, active=True))
    # The transformation fails on a variable with two bounds, so the upper one joins its pair afterwards.
    capped = []
    for pair in pairs:
        for ranged, f in (pair._args, pair._args[::-1]):
            if isinstance(ranged, RangedExpression):
                lower, body, upper = ranged.args
                pair.set_value(complements((2 * f if f.is_variable_type() else f) >= 0, body >= lower))
                capped.append((pair, body, value(upper)))
    if pairs:
        TransformationFactory("mpec.nl").apply_to(model)
    for pair, body, upper in capped:
        variable = body if pair.component("v") is None else pair.v
        variable.setub(upper if variable.ub is None else min(upper, variable.ub))
        pair.c._complementarity = 3
    for pair in pairs:
        if (helper := pair.component("bv")) is not None:
            body = next(side for side in pair.bc.expr.args if side is not helper)
            with suppress(ArithmeticError):  # the start then has no value, as where a steep CES overflows
                helper.set_value(value(body, exception=False))


def export(source: Any, path: PathLike, form: str | None = None, *, start: Any = None) -> None:
    """Write a model as an `.nl` file for any AMPL solver, with the names in `.row` and `.col` files beside it.

    Args:
        source: An `Economy`, a Pyomo model with agents, or a model from `build_model`, which is written as it stands.
        path: The name of the file, which ends in `.nl`.
        form: As for `build_model`, and by default "mcp". Leave it out for a model that is already built.
        start: As for `build_model`. Leave it out for a model that is already built.

    Raises:
        InputError: An argument is wrong, or the files cannot be written.

    Examples:
        >>> from pathlib import Path
        >>> import gei_pyomo as gei
        >>> gei.export(gei.example("mathiesen"), "model.nl", "nlp")
        >>> sorted(file.name for file in Path().glob("model.*"))
        ['model.col', 'model.nl', 'model.row']
    """
    target = Path(path)
    if target.suffix.lower() != ".nl":
        raise InputError(f"{target}: the name of the file must end in .nl.")
    origin = origin_of(source)
    built = origin or stacking.source_of(source) is not None
    if built and (form is not None or start is not None):
        raise InputError("A model is exported as it stands. Give `form` and `start` to build_model instead.")
    model = source.clone() if built else build_model(source, form or "mcp", start=start)
    inputs = origin.scaling.layout.data.economy.files if origin else () if is_model(source) else source.files
    pair_for_ampl(model)
    with ExitStack() as stack:
        names = [
            stack.enter_context(replacing(name, inputs))
            for name in (target, target.with_suffix(".row"), target.with_suffix(".col"))
        ]
        try:
            _write(model, names)
        except KeyError:  # the writer leaves out a variable that stands in no row, and then fails on its pair
            paired = {getattr(row, "_vid", None) for row in model.component_data_objects(Constraint, active=True)}
            _write(model, names, [v for v in model.component_data_objects(Var) if id(v) in paired])


def _write(model: Model, names: list[Path], kept: list[Variable] | None = None) -> None:
    with ExitStack() as stack:
        NLWriter().write(
            model,
            *(stack.enter_context(name.open("w", encoding="utf-8", newline="")) for name in names),
            symbolic_solver_labels=True,
            linear_presolve=False,
            scale_model=False,
            skip_trivial_constraints=False,
            export_nonlinear_variables=kept,
        )


def read_sol(source: Any, path: PathLike, *, tolerance: float = CHECK_TOLERANCE) -> Any:
    """Certify the answer that a solver wrote to a `.sol` file for an exported model.

    Args:
        source: The economy or the model that was exported. A model takes the file's values.
        path: The `.sol` file, in text form. The exported `.col` file must be beside it.
        tolerance: The largest relative error that any condition may have. The default is 1e-6.

    Returns:
        An `Equilibrium`, or a `Solution` for a Pyomo model of your own.

    Raises:
        NoEquilibriumFound: The values do not pass the certificate.
        InputError: A file cannot be read, or does not belong to `source`.

    Examples:
        This runs the solver POUNCE, which `pip install pounce-solver` provides.

        >>> import subprocess
        >>> import gei_pyomo as gei
        >>> economy = gei.example("mathiesen")
        >>> gei.export(economy, "model.nl", "nlp")
        >>> _ = subprocess.run(["pounce", "model.nl", "-AMPL"], check=True, capture_output=True)
        >>> gei.read_sol(economy, "model.sol").prices.loc["today"].round(4).tolist()
        [1.0, 0.1667, 0.8333]
    """
    path = Path(path)
    text, names = read_text(path), read_text(path.with_suffix(".col")).split("\n")[:-1]
    try:
        solution = parse_asl_sol_file(io.StringIO(text))
    except Exception as error:  # the parser has no exception of its own for most damage
        raise InputError(f"{path}: not a .sol file in text form: {error}") from None
    if len(solution.primals) != len(names):
        raise InputError(
            f"{path}: has {len(solution.primals)} values, and {path.with_suffix('.col').name} names {len(names)} "
            f"variables. The solver said: {solution.message}"
        )
    values = dict(zip(names, solution.primals, strict=True))
    solver = (solution.message or "").strip().split("\n")[0].split(":")[0][:60] or "a solver"
    if is_model(source) and origin_of(source) is None:
        return stacking.read_columns(source, values, checked_tolerance(tolerance), f"{solver} (from {path.name})")
    model = _matching_model(source, set(names), path) if isinstance(source, Economy) else source
    origin = origin_of(model)
    if origin is None:
        raise InputError("Expected the economy, or the model from build_model, that was exported.")
    for variable in model.component_data_objects(Var):
        if variable.name in values:
            variable.set_value(values[variable.name], skip_validation=True)
    origin.run = LastRun(origin.values(model), f"{solver} (from {path.name})", iterations_in(solution.message or ""))
    return read_solution(model, tolerance=tolerance)


def _matching_model(economy: Economy, names: set[str], path: Path) -> Any:
    """The three full forms share their economic variables, so "mcp" stands for them all, unless they hold transfers."""
    in_transfers = any(name.startswith("complete_markets.") for name in names)
    for form in ("nlp",) if in_transfers else ("mcp", "reduced", "excess-demand"):
        try:
            model = build_model(economy, form)
        except NotApplicable:
            continue
        implied = {id(position) for position, _ in completing.positions(model)}
        if all(v.name in names or id(v) in implied for v in model._gei_origin.variables(model)):
            return model
    raise InputError(f"{path}: its variables are not those of this economy. Was it exported from another one?")
