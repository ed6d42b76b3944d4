"""What a call will compile and run, as plain data. It holds none of the user's values, nor the number of members."""

from dataclasses import dataclass
from enum import Enum

from jaxopt_si.convex.methods.interior_point.lean import LeanSteps
from jaxopt_si.convex.methods.method import Method
from jaxopt_si.convex.methods.ranged import RangedMethod
from jaxopt_si.execution.batching import Plan
from jaxopt_si.execution.compiling import Effort
from jaxopt_si.kkt.storage import Storage


@dataclass(frozen=True)
class Call:
    """What counts for the choices, beside the program's shapes and its pattern."""

    method: str = "auto"
    rescue: bool = True
    is_warm: bool = False
    is_transformed: bool = False  # by `jit` or `vmap`, so that Python cannot see which members fail
    is_direct: bool = False  # whether its values are at hand, on one device
    has_spare_rows: bool = False  # see `growing.py`
    is_stepwise: bool = False  # whether Python takes one problem's steps, to show them or to heed a time limit


@dataclass(frozen=True)
class Careful:
    """A careful method, and how it is run."""

    method: Method
    storage: Storage
    plan: Plan
    keeps_guess: bool = True  # a rescuer does not, as the warm start may be what failed
    lowers_costs: bool = False  # see `methods/prohibitive.py`
    is_last_resort: bool = False  # then a member keeps its earlier point, unless this one is better

    @property
    def name(self) -> str:
        return self.method.name

    @property
    def width(self) -> int:
        return self.plan.width


Proposer = RangedMethod | LeanSteps | Careful


class DerivativeRescuer(Enum):
    NULL_SPACE = "null-space method"
    KRYLOV = "Krylov method"


@dataclass(frozen=True)
class Differentiation:
    """How the linearised optimality conditions are solved."""

    storage: Storage
    plan: Plan  # of a factorisation and its refinement
    may_reduce: bool  # whether members that share their matrices can do with `derivatives/reduced.py`
    reduces: bool
    rescuer: DerivativeRescuer | None
    rescue_plan: Plan
    room: int  # for the members of a direct call's piece


@dataclass(frozen=True)
class Recipe:
    call: Call
    storage: Storage
    first: Proposer | None  # it gets every member. With None, the rescuers do
    rescuers: tuple[Careful, ...]  # each gets the members that those before it left unproved
    effort: Effort  # of the compiler
    room: int = 0  # for the members of a piece, or zero if the call is not cut into any
    rescue_room: int = 0
    differentiation: Differentiation | None = None  # only if some array is traced

    def __str__(self) -> str:
        lines = {
            "Storage": self.storage.value,
            "Method": (self.first or self.rescuers[0]).name,
            "Rescuers": ", ".join(f"{one.name} ({one.storage.value})" for one in self.rescuers) or "none",
        }
        if how := self.differentiation:
            first = "one reduction for all" if how.reduces else f"a {how.storage.value} factorisation"
            lines["Derivatives"] = first + (f", then the {how.rescuer.value}" if how.rescuer else "")
        return "\n".join(f"{name}: {text}" for name, text in lines.items())
