"""Choosing a solver, running it, and checking how it ended."""

import logging
import math
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from qopt_mpi.arrays import FloatArray
from qopt_mpi.errors import InputError, SolverError
from qopt_mpi.linalg.scope import PetscScope
from qopt_mpi.linalg.system import Change, Constraint, Hierarchy, Options, Rest, System, TwoLevel
from qopt_mpi.parallel import global_max, global_sum
from qopt_mpi.solvers import krylov
from qopt_mpi.solvers.eisenstat import EisenstatCycle
from qopt_mpi.solvers.failures import check_factorisation, check_range
from qopt_mpi.solvers.options import defaults, levels_need_entries, user_has
from qopt_mpi.solvers.remainder import Remainder
from qopt_mpi.solvers.rest import BlockWithRest, in_basis, with_rest
from qopt_mpi.solvers.saddle_point import GMRES, Block, Cycled, Factors, Saddle

_LOG = logging.getLogger(__name__)
_REASONS = {
    value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.startswith("DIV")
}

# "auto" turns to a direct solver after this many iterations, up to this size by dimension.
_PATIENCE = 300
_DIRECT_UNKNOWNS = {1: 10**9, 2: 3 * 10**6, 3: 3 * 10**5}
_MAX_ITERATIONS = 10_000
# The tolerance of a Krylov method around a factorisation.
_FINEST = 1e-12
_OUT_OF_MEMORY = 55
# A rest below this share of the matrix is applied in a few corrections, not in every iteration.
_SMALL_REST = 0.05


@dataclass(frozen=True)
class Outcome:
    """The owned part of a solution, and how it was found.

    Attributes:
        multipliers: The owned unknowns of a constraint, if the solver has used one.
    """

    unknowns: FloatArray
    name: str
    iterations: int
    multipliers: FloatArray | None = None

    def plus(self, step: "Outcome", length: float = 1.0) -> "Outcome":
        """The sum with a multiple of a further solve."""
        multipliers = None
        if self.multipliers is not None and step.multipliers is not None:
            multipliers = self.multipliers + length * step.multipliers
        unknowns = self.unknowns + length * step.unknowns
        return Outcome(unknowns, step.name, self.iterations + step.iterations, multipliers)


class Solver:
    """Solves one system for any number of right sides, inside a `with` block. Collective.

    Args:
        size: The number of unknowns that this rank owns.
        kind: "auto", "iterative" or "direct".
        reused: Whether there will be so many right sides that "auto" should factorise.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        system: System,
        size: int,
        kind: str = "auto",
        rtol: float = 1e-8,
        max_iterations: int | None = None,
        reused: bool = False,
    ) -> None:
        self.comm, self.system, self.size, self.rtol = comm, system, size, rtol
        self.global_size: int = global_sum(comm, size)
        self.is_custom = user_has("ksp_type", "pc_type")
        # How far from a solution a custom solver may stop.
        self.trust = max(1e-4, 10 * PETSc.Options().getReal("ksp_rtol", rtol))
        chosen = max_iterations is not None or self.is_custom or user_has("ksp_max_it")
        is_small = system.is_small and not levels_need_entries()
        small = self.global_size <= _DIRECT_UNKNOWNS[system.dim]
        self.may_factor = kind == "auto" and small and not chosen
        self.is_direct = kind == "direct" or (self.may_factor and (reused or is_small))
        self.max_iterations = max_iterations or (_PATIENCE if self.may_factor else _MAX_ITERATIONS)
        self.refinements = 0 if reused else system.refinements
        self.constrained = None if reused else system.constrained
        self.ksp: PETSc.KSP | None = None
        self._deferred: Rest | None = None
        self._change: Change | None = None
        self._first_norm = 0.0
        self._cycle: EisenstatCycle | Saddle | None = None
        self._lifetime = PetscScope()
        if hasattr(PETSc, "garbage_cleanup"):
            self._lifetime.callback(PETSc.garbage_cleanup, comm)
        self._objects = self._lifetime.enter_context(PetscScope())

    def __enter__(self) -> "Solver":
        return self

    def __exit__(self, *details: Any) -> None:
        self._lifetime.__exit__(*details)

    @property
    def has_constraint(self) -> bool:
        return isinstance(self._cycle, Saddle)

    def set_up(self) -> None:
        """Build the matrices and the preconditioner, unless that is done."""
        if self.ksp is not None or not self.global_size:
            return
        system, scope, self._deferred, self._change = self.system, self._objects, None, None
        if system.safe_penalty is not None:
            self._check_definite(system.safe_penalty)
        # GMRES leaves an error in the work of the order of its tolerance; CG of its square.
        options = self._krylov(self.rtol if system.symmetric else max(self.rtol / 100, 1e-13))
        try:
            if self.is_direct and self.constrained is not None:
                matrix, constraint = self.constrained(scope)
                limits = {"ksp_rtol": 1e-12, "ksp_atol": 1e-290, "ksp_max_it": _MAX_ITERATIONS}
                self.ksp = self._saddle(Factors(matrix, scope), constraint, {**GMRES, **limits})
            elif self.is_direct:
                self.ksp = krylov.direct(
                    system.matrix(scope), system.symmetric, scope, refinements=self.refinements
                )
                if system.rest is not None:
                    self.ksp = self._around(self.ksp, self._krylov(_FINEST))
            elif user_has("pc_type") and PETSc.Options().getString("pc_type") != "mg":
                self.ksp = krylov.plain(krylov.scalar(system.matrix(scope), scope), options, scope)
                if system.rest is not None:
                    self.ksp = self._around(self.ksp, options)
            else:
                self.ksp = self._multilevel(system.hierarchy(scope), options, scope)
        except PETSc.Error as error:
            raise _explained(error) from error
        self.ksp.setMonitor(self._monitor)

    def solve(
        self,
        right_side: FloatArray,
        rtol: float | None = None,
        homogeneous: bool = False,
        offset: FloatArray | None = None,
        remainder: Remainder | None = None,
    ) -> Outcome:
        """The solution for the owned part of a right side, from zero.

        Args:
            rtol: In place of the solver's own, for this solve.
            homogeneous: Whether to leave out the boundary values that a constraint holds.
            offset: The constraint's, for other boundary values.
            remainder: That of the last solve, and afterwards this one's. Not with a constraint.
        """
        if remainder is not None:
            return self._resume(right_side, rtol, remainder)
        held = 0.0 if homogeneous else offset
        outcome = step = self._solve(right_side, rtol, held)
        if self._deferred is None:
            return outcome
        wanted, first = rtol or self.rtol, self._first_norm
        work = abs(global_sum(self.comm, float(right_side @ outcome.unknowns)))
        for _ in range(_PATIENCE):
            defect = -self._deferred.multiply(step.unknowns)
            outcome = outcome.plus(step := self._solve(defect, wanted, 0.0, wanted * first))
            if self._deferred is None:
                return self._solve(right_side, rtol, held)
            size = abs(global_sum(self.comm, float(defect @ step.unknowns)))
            if self._deferred.share**2 * size <= wanted**2 * work:
                return outcome
        raise SolverError("the corrections for the lower-order terms did not converge")

    def _resume(self, right_side: FloatArray, rtol: float | None, left: Remainder) -> Outcome:
        step = self._solve(right_side + left.load, rtol, None, remainder=left)
        reduction = self.ksp.getResidualNorm() / (self._first_norm or 1) if self.ksp else 0.0
        if self._deferred is not None:
            left.load = -self._deferred.multiply(step.unknowns)
            reduction += self._deferred.share
        left.error = reduction * left.energy
        return step

    def _solve(
        self,
        right_side: FloatArray,
        rtol: float | None,
        offset: FloatArray | float | None,
        atol: float = 0.0,
        remainder: Remainder | None = None,
    ) -> Outcome:
        self.set_up()
        if self.ksp is None:
            return Outcome(np.empty(0), "none", 0)
        with ExitStack() as restore:
            usual = self.ksp.getTolerances()[:2]
            restore.callback(self.ksp.setTolerances, *usual)
            if not self.is_direct:
                self.ksp.setTolerances(rtol or usual[0], max(atol, usual[1]))
            if offset is not None and isinstance(saddle := self._cycle, Saddle):
                restore.callback(setattr, saddle, "constraint", given := saddle.constraint)
                saddle.constraint = replace(given, offset=0 * given.offset + offset, norm=None)
            unknowns, reason = self._run(self.ksp, right_side, remainder)
        name = f"{self.ksp.getType()}+{'mg' if self._cycle else self.ksp.getPC().getType()}"
        iterations = self.ksp.getIterationNumber()
        if reason > 0:
            check_range(self.comm, unknowns[: self.size])
            multipliers = unknowns[self.size :] if isinstance(self._cycle, Saddle) else None
            name = "direct" if self.is_direct else name
            return Outcome(unknowns[: self.size], name, iterations, multipliers)
        if self.may_factor and not self.is_direct:
            _LOG.info("multigrid has not converged in %d iterations: solving directly", iterations)
            self._objects.close()
            self.ksp, self._cycle, self.is_direct = None, None, True
            return self._solve(right_side, rtol, offset)
        check_factorisation(self.ksp)
        advice = "" if self.is_direct else '; try [solver] type = "direct", or a larger rtol'
        if "NAN" in _REASONS.get(reason, ""):
            advice = "; check the material, or use other units"
        raise SolverError(
            f"the solver ({name}) did not converge: {_REASONS.get(reason, reason)} after "
            f"{iterations} iterations{advice}"
        )

    def correct(self, outcome: Outcome, residual: FloatArray, reduction: float) -> Outcome:
        """Improve a solution, by reducing its residual by a further factor."""
        return outcome.plus(self.solve(residual, reduction))

    def _monitor(self, _: PETSc.KSP, step: int, norm: float) -> None:
        _LOG.debug("iteration %d, residual %.2e", step, norm)
        self._first_norm = self._first_norm if step else norm

    def _around(self, inner: PETSc.KSP, options: Options) -> PETSc.KSP:
        """A Krylov method for the whole operator, with the preconditioner of one for the matrix."""
        matrix, scope = inner.getOperators()[0], self._objects
        ksp = scope.keep(PETSc.KSP().create(self.comm))
        ksp.setPC(inner.getPC())
        ksp.setOperators(with_rest(matrix, self.system.rest, scope), matrix)
        with defaults(options):
            ksp.setFromOptions()
        return ksp

    def _multilevel(
        self, levels: Hierarchy | TwoLevel, options: Options, scope: PetscScope
    ) -> PETSc.KSP:
        rest = self.system.rest
        if rest and rest.share < _SMALL_REST and levels.constraint is None:
            self._deferred, rest = rest, None
        if isinstance(levels, Hierarchy) and levels.constraint is not None:
            options = self._krylov(self.rtol, GMRES)
            return self._saddle(Cycled(levels, scope), levels.constraint, options)
        if isinstance(levels, Hierarchy):
            self._change = levels.change
            operator = with_rest(levels.operator, in_basis(rest, levels.change), scope)
            return krylov.multigrid(replace(levels, operator=operator), options, scope)
        self._cycle = EisenstatCycle(levels, scope, rest)
        if levels.constraint is not None:
            return self._saddle(self._cycle, levels.constraint, self._krylov(self.rtol, GMRES))
        return krylov.shell(self._cycle, self.size, self.comm, options, scope)

    def _saddle(self, block: Block, constraint: Constraint, options: Options) -> PETSc.KSP:
        if self.system.rest is not None:
            block = cast(Block, BlockWithRest(block, self.system.rest))
        self._cycle = saddle = Saddle(block, constraint, self._objects)
        size = self.size + len(constraint.compliance)
        ksp = krylov.shell(saddle, size, self.comm, options, self._objects)
        ksp.setConvergenceTest(saddle.converged)
        return ksp

    def _krylov(self, rtol: float, method: Options | None = None) -> Options:
        limits = {"ksp_rtol": rtol, "ksp_atol": 1e-290, "ksp_max_it": self.max_iterations}
        # Another Krylov method may not have our norm.
        method = method or krylov.method(self.system.symmetric)
        return limits if user_has("ksp_type") else {**method, **limits}

    def _run(
        self, ksp: PETSc.KSP, right_side: FloatArray, remainder: Remainder | None = None
    ) -> tuple[FloatArray, int]:
        largest = global_max(self.comm, np.abs(right_side).max(initial=0.0))
        if not largest < 1e120 or 0 < largest < 1e-120:
            raise InputError("the load's work is beyond double precision: use other units")
        with PetscScope() as scope:
            solution, load = map(scope.keep, ksp.getOperators()[0].createVecs())
            # With a constraint, the boundary values may still give the multipliers a load.
            if largest == 0 and remainder is None and not isinstance(self._cycle, Saddle):
                return np.zeros(self.size), PETSc.KSP.ConvergedReason.CONVERGED_ATOL
            # A system with more unknowns than the method's has those last, with no load.
            load.set(0)
            change = self._change
            load.array[: self.size] = change.transposed(right_side) if change else right_side
            method = ksp if remainder is None else remainder.around(ksp)
            try:
                if self._cycle is None:
                    method.solve(load, solution)
                else:
                    self._cycle.solve(method, load, solution)
            except PETSc.Error as error:
                raise _explained(error) from error
            unknowns = change.times(solution.array) if change else solution.array.copy()
        if global_max(self.comm, int(not np.isfinite(unknowns).all())):
            return unknowns, min(_REASONS, key=lambda code: "NAN" not in _REASONS[code])
        return unknowns, ksp.getConvergedReason()

    def _check_definite(self, safe: float) -> None:
        """CG cannot reduce a random residual unless all of the spectrum is positive.

        The user's own load might miss the negative modes, and a direct solver would hide them.
        """
        options = {**krylov.method(True), "ksp_rtol": 1e-9, "ksp_max_it": _MAX_ITERATIONS}
        noise = np.random.default_rng(self.comm.rank).standard_normal(self.size)
        with PetscScope() as scope:
            try:
                levels = self.system.hierarchy(scope)
                assert isinstance(levels, Hierarchy)
                ksp = krylov.multigrid(levels, options, scope, "definite_")
                definite = self._run(ksp, noise)[1] > 0
            except (PETSc.Error, SolverError) as error:
                if getattr(error, "ierr", None) == _OUT_OF_MEMORY:
                    raise MemoryError from error
                definite = False
        if not definite:
            raise InputError(
                "method.penalty is too small for this mesh and degree: the matrix is not positive "
                f'definite. A safe value is {math.ceil(safe)}, or use penalty = "auto"'
            )


def _explained(error: PETSc.Error) -> InputError | SolverError:
    """PETSc's own words, without its stack."""
    lines = [line.partition("] ")[2] for line in str(error).splitlines()[1:]]
    cause = " ".join(
        line for line in lines if line and " at /" not in line and "() at " not in line
    )
    # Unknown type, unsupported and out-of-range arguments come from the user's options.
    if error.ierr in (56, 62, 63, 86, 92):
        return InputError(f"PETSc refuses its options: {cause}")
    if error.ierr in (71, 81):
        return SolverError(
            "the direct solver met a pivot that rounding has wiped out: use less contrast in the "
            "material or in the sizes of the cells, or check the supports"
        )
    return SolverError(f"the solver failed in PETSc (error {error.ierr}): {cause}")
