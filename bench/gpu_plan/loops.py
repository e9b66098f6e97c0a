"""Gives each `while` loop of a program a number, and counts its trips on the CPU."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, jaxprs_in_params

_LOCKSTEP = "lockstep"
"""The scope of the loops that step a batch of optimisers. Their last value marks active lanes."""


@dataclass
class Tally:
    trips: Counter[int] = field(default_factory=Counter)
    stepped_lanes: int = 0
    working_lanes: int = 0

    def note(self, loop: int, lanes: int, working: Any) -> None:
        self.trips[loop] += 1
        self.stepped_lanes += lanes
        self.working_lanes += int(working)


def numbered(program: ClosedJaxpr, tally: Tally | None = None) -> Callable[..., list[Any]]:
    """The program, with loop k in the scope "loop-k". With a tally, each trip reports to it."""
    return lambda *inputs: _run(program.jaxpr, program.consts, inputs, itertools.count(), tally)


def _run(jaxpr: Any, consts: Any, inputs: Any, numbers: Iterator[int], tally: Tally | None) -> Any:
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))

    def read(atoms: Any) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for step in jaxpr.eqns:
        results = _run_step(step, read(step.invars), numbers, tally)
        values.update(zip(step.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _run_step(step: JaxprEqn, inputs: Any, numbers: Iterator[int], tally: Tally | None) -> Any:
    def retraced(inner: ClosedJaxpr, on_entry: Callable[..., None] | None = None) -> ClosedJaxpr:
        def run(*arguments: Any) -> Any:
            if on_entry is not None:
                on_entry(arguments[-1])
            return _run(inner.jaxpr, inner.consts, arguments, numbers, tally)

        return jax.make_jaxpr(run)(*inner.in_avals)

    name, params = step.primitive.name, dict(step.params)
    if not _has_a_loop(step):
        results = step.primitive.bind(*inputs, **step.primitive.get_bind_params(params))
        return results if step.primitive.multiple_results else [results]
    if name == "while":
        number = next(numbers)
        is_lockstep = _LOCKSTEP in str(step.source_info.name_stack)
        report = tally and partial(_report, tally, number, is_lockstep)
        params["body_jaxpr"] = retraced(params["body_jaxpr"], report)
        with jax.named_scope(f"loop-{number}"):
            return step.primitive.bind(*inputs, **params)
    if name == "scan":
        return step.primitive.bind(*inputs, **params | {"jaxpr": retraced(params["jaxpr"])})
    if name == "cond":
        branches = tuple(map(retraced, params["branches"]))
        return step.primitive.bind(*inputs, **params | {"branches": branches})
    # What is left is a call, which XLA would inline too.
    (inner,) = (value for value in params.values() if hasattr(value, "eqns"))
    jaxpr, consts = getattr(inner, "jaxpr", inner), getattr(inner, "consts", ())
    return _run(jaxpr, consts, inputs, numbers, tally)


def _report(tally: Tally, number: int, is_lockstep: bool, last: Any) -> None:
    lanes, working = (last.size, last.sum()) if is_lockstep else (0, 0)
    jax.debug.callback(partial(tally.note, number, lanes), working)


def _has_a_loop(step: JaxprEqn) -> bool:
    inner = (each for jaxpr in jaxprs_in_params(step.params) for each in jaxpr.eqns)
    return step.primitive.name == "while" or any(map(_has_a_loop, inner))
