"""Loops whose length differs from one series to the next, and what `vmap` makes of them.

Left alone, `vmap` steps every lane of a batch until the slowest has finished. In a large batch of
fits that is most of the work. A CPU takes the lanes in turn instead, and an accelerator gathers the
unfinished ones into ever narrower batches.
"""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmar._utils.arrays import select
from jaxmar._utils.devices import is_accelerated

State = TypeVar("State")
Leaves = list[Any]
Batching = Callable[[list[bool], Leaves], Any]
"""From which arguments have a first axis of lanes, and those arguments, to results that all do."""

_NARROWING = 16
_NARROWEST = 256
"""Fewer lanes would leave most of an accelerator idle."""
_VALUES_AT_ONCE = 2**24


def while_loop_in_turn(
    goes_on: Callable[[State], Any], step: Callable[[State], State], start: State
) -> State:
    """`lax.while_loop`. Under `vmap`, a CPU runs it to its end for one lane after another."""
    if is_accelerated():
        return lax.while_loop(goes_on, step, start)
    loop, constants = _closed(lambda: lax.while_loop(goes_on, step, start))

    def in_turn(is_batched: list[bool], leaves: Leaves) -> Any:
        def of_one_lane(own: Leaves) -> State:
            return loop(_merged(is_batched, own, leaves))

        return lax.map(of_one_lane, _batched(is_batched, leaves))

    return _with_batching(loop, in_turn)(constants)


def compacting_while_loop(
    goes_on: Callable[[State], Any], step: Callable[[State], State], start: State
) -> State:
    """`lax.while_loop`. Under `vmap`, an accelerator stops stepping the finished lanes."""
    if not is_accelerated():
        return lax.while_loop(goes_on, step, start)

    def advance(state: State) -> tuple[State, Array]:
        following = step(state)
        return following, goes_on(following)

    closed_advance, constants = _closed(advance, start)
    first, structure = jax.tree.flatten((start, goes_on(start)))
    count = len(constants)

    def loop(leaves: Leaves) -> State:
        def step_on(carry: tuple[State, Array]) -> tuple[State, Array]:
            return closed_advance(leaves[:count], carry[0])

        carry = jax.tree.unflatten(structure, leaves[count:])
        return lax.while_loop(lambda carry: carry[1], step_on, carry)[0]

    def compacting(is_batched: list[bool], leaves: Leaves) -> State:
        lanes = len(_batched(is_batched, leaves)[0])
        carry = [
            leaf if has_lanes else _repeated(leaf, lanes)
            for has_lanes, leaf in zip(is_batched[count:], leaves[count:], strict=True)
        ]

        def of_one_lane(own: Leaves, state: State) -> tuple[State, Array]:
            return closed_advance(_merged(is_batched[:count], own, leaves[:count]), state)

        own = _batched(is_batched[:count], leaves[:count])
        return _in_stages(jax.vmap(of_one_lane), own, *jax.tree.unflatten(structure, carry))

    return _with_batching(loop, compacting)([*constants, *first])


def map_simulations(function: Callable[[Any], Any], items: Array, nobs: int) -> Any:
    """`lax.map` over series of this length. An accelerator takes many at once."""
    if not is_accelerated():
        return lax.map(function, items)
    return lax.map(function, items, batch_size=max(min(len(items), _VALUES_AT_ONCE // nobs), 1))


def _in_stages(
    advance: Callable[..., Any], constants: Leaves, state: State, active: Array
) -> State:
    """Each stage ends when it could no longer keep half of its lanes busy."""
    widths = [len(active)]
    while widths[-1] // _NARROWING >= _NARROWEST:
        widths.append(widths[-1] // _NARROWING)
    leftovers = [width // 2 for width in widths[:-1]] + [0]
    state, active = _in_lockstep(advance, constants, state, active, leftovers[0])
    for width, leftover in zip(widths[1:], leftovers[1:], strict=True):
        state, active = _in_groups(advance, constants, state, active, width, leftover)
    return state


def _in_groups(
    advance: Callable[..., Any],
    constants: Leaves,
    state: State,
    active: Array,
    width: int,
    leftover: int,
) -> tuple[State, Array]:
    """Steps `width` unfinished lanes at a time, until no more than `leftover` remain."""

    def run_a_group(carry: tuple[State, Array]) -> tuple[State, Array]:
        state, active = carry
        (places,) = jnp.nonzero(active, size=width, fill_value=len(active))
        own = jax.tree.map(lambda leaf: leaf.at[places].get(mode="clip"), (constants, state))
        # If others are waiting, they fill the lanes that have come free.
        own_leftover = jnp.where(active.sum() > width, width // 2, leftover)
        ends = _in_lockstep(advance, own[0], own[1], places < len(active), own_leftover)
        return jax.tree.map(lambda leaf, end: leaf.at[places].set(end, mode="drop"), carry, ends)

    return lax.while_loop(lambda carry: carry[1].sum() > leftover, run_a_group, (state, active))


def _in_lockstep(
    advance: Callable[..., Any], constants: Leaves, state: State, active: Array, leftover: Any
) -> tuple[State, Array]:
    def step_all(carry: tuple[State, Array]) -> tuple[State, Array]:
        return jax.vmap(select)(carry[1], advance(constants, carry[0]), carry)

    with jax.named_scope("lockstep"):
        return lax.while_loop(lambda carry: carry[1].sum() > leftover, step_all, (state, active))


def _closed(function: Callable[..., Any], *example: Any) -> tuple[Callable[..., Any], Leaves]:
    """The function with what it captures as its first argument, and those values."""
    traced, result = jax.make_jaxpr(function, return_shape=True)(*example)

    def closed(constants: Leaves, *arguments: Any) -> Any:
        leaves = jax.core.eval_jaxpr(traced.jaxpr, constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(result), leaves)

    return closed, list(traced.consts)


def _with_batching(function: Callable[[Leaves], Any], batching: Batching) -> Any:
    """The function, with this meaning under `vmap`. Nested ones share a single axis of lanes."""
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def rule(lanes: int, flags: list[list[bool]], leaves: Leaves) -> tuple[Any, Any]:
        (is_batched,) = flags
        if not lanes or any(map(_is_spread_over_devices, leaves)):
            axes = [0 if each else None for each in is_batched]
            results = jax.vmap(function, (axes,))(leaves)
        else:
            nested = partial(_flattened, batching, is_batched)
            results = _with_batching(partial(batching, is_batched), nested)(leaves)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


def _flattened(batching: Batching, inner: list[bool], outer: list[bool], leaves: Leaves) -> Any:
    """The batching of a function that is already batched, in the arguments that `inner` marks."""
    rows = len(_batched(outer, leaves)[0])
    columns = next(leaf.shape[own] for leaf, own, i in zip(leaves, outer, inner, strict=True) if i)

    def flat(leaf: Any, is_outer: bool, is_inner: bool) -> Any:
        if not (is_outer or is_inner):
            return leaf
        leaf = leaf if is_outer else _repeated(leaf, rows)
        leaf = leaf if is_inner else jax.vmap(partial(_repeated, count=columns))(leaf)
        return lax.collapse(leaf, 0, 2)

    either = [a or b for a, b in zip(outer, inner, strict=True)]
    results = batching(either, list(map(flat, leaves, outer, inner)))
    return jax.tree.map(lambda leaf: leaf.reshape(rows, columns, *leaf.shape[1:]), results)


def _is_spread_over_devices(leaf: Any) -> bool:
    """If so, moving lanes would move them between devices. Under `shard_map` none is."""
    mesh = jax.typeof(leaf).sharding.mesh
    return any(size > 1 and name not in mesh.manual_axes for name, size in mesh.shape.items())


def _batched(is_batched: list[bool], leaves: Leaves) -> Leaves:
    return list(itertools.compress(leaves, is_batched))


def _merged(is_batched: list[bool], own: Leaves, leaves: Leaves) -> Leaves:
    """The leaves, with one lane's own in place of the batched ones."""
    remaining = iter(own)
    return [
        next(remaining) if each else leaf for each, leaf in zip(is_batched, leaves, strict=True)
    ]


def _repeated(leaf: Any, count: int) -> Array:
    return lax.broadcast(leaf, (count,))
