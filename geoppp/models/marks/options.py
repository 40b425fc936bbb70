"""The options of a bootstrap of marks: their checks, and the record of what was done."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from geoppp.basics.arrays import Floats
from geoppp.basics.bounds import longer_side
from geoppp.basics.errors import InputError, require_choice, require_count, require_positive
from geoppp.basics.text import amount
from geoppp.models.marks.data import Marks, Smooth
from geoppp.notes.note import Note
from geoppp.stats.marks.block_size import Trial, choose
from geoppp.stats.marks.bootstrap import Lattice

BOOTSTRAPS = {
    "local": "local block bootstrap",
    "circular": "circular block bootstrap",
    "piecewise": "circular block bootstrap, in time evened out by a piecewise constant rate",
    "smoothed": "circular block bootstrap, in time evened out by a moving average rate",
}
GIVEN_RATE = "circular block bootstrap, in time evened out by the given rate"
MAX_REPLICATES = 1_000_000  # a budget of memory
# Judgements of when a note is due.
UNSETTLED_SHORTFALL = 0.45  # the variance still all but doubles with the block size
NOTABLE_RATIO = 1.15  # of two standard errors


@dataclass(frozen=True)
class Plan:
    """The options as they were given, and the bandwidth that is used once it is known."""

    method: Any
    block_size: float | None
    bandwidth: float | None
    wrap: bool
    replicates: int
    seed: int
    reach: float = math.inf

    def __post_init__(self) -> None:
        if not callable(self.method):
            require_choice("method", self.method, BOOTSTRAPS)
        require_positive("block_size", self.block_size)
        require_positive("bandwidth", self.bandwidth)
        require_count("replicates", self.replicates, 50)
        require_count("seed", self.seed, 0)
        if self.replicates > MAX_REPLICATES:
            raise InputError(
                f"replicates can be at most {MAX_REPLICATES:,}, not {self.replicates}."
            )
        if not isinstance(self.wrap, bool | np.bool_):
            raise InputError(f"wrap must be True or False, not {self.wrap!r}.")
        if self.wrap and not self.local:
            raise InputError("wrap= (--wrap) goes with the method 'local'. The others always wrap.")
        if self.bandwidth and (self.method == "circular" or callable(self.method)):
            raise InputError(
                "bandwidth= (--bandwidth) does not apply to this method, which draws blocks from "
                "anywhere and estimates no rate."
            )

    @property
    def local(self) -> bool:
        return self.method == "local"

    def overhangs(self, marks: Marks) -> bool:
        """Whether blocks may pass the edge. Those kept inside seldom draw the events there."""
        return self.local and not self.wrap and not (self.block_size and marks.is_rectangle)


def require_suitable(plan: Plan, marks: Marks) -> None:
    if marks.time is None and plan.method not in ("local", "circular"):
        raise InputError(
            "That method evens out the rate of events in time, so it needs time= (--time). In "
            "space, use the method 'local'."
        )
    if (plan.wrap or not plan.local) and not marks.is_rectangle:
        raise InputError(
            "Wrapping joins opposite edges, so it needs a window (window=, --window) that is a "
            "north-up rectangle. Use the method 'local' without wrap= (--wrap), which takes any."
        )
    if plan.block_size and plan.block_size > (side := longer_side(marks.bounds)):
        raise InputError(
            f"Blocks of {amount(plan.block_size, marks.unit)} are larger than the "
            f"{'period' if marks.time else 'window'}, which spans {amount(side, marks.unit)}. "
            "Use a smaller block_size= (--block-size), or leave it out."
        )


def described(
    plan: Plan, marks: Marks, lattice: Lattice, trial: Trial, factor: Floats
) -> tuple[str, dict[str, object], tuple[Note, ...]]:
    """The label, settings and notes of a bootstrap whose errors were raised by ``factor`` (r,)."""
    sides = lattice.block_sides[lattice.block_sides > 0]
    blocks = " by ".join(dict.fromkeys(amount(side, marks.unit) for side in sides))
    name = "given" if callable(plan.method) else plan.method
    label = BOOTSTRAPS.get(name, GIVEN_RATE) + (" with wrapping" if plan.wrap else "")
    label += f", {plan.replicates:,} replicates, blocks of {blocks}"
    banded = name in ("local", "piecewise", "smoothed")
    if banded:
        label += f", bandwidth {amount(plan.reach, marks.unit)}"
    settings: dict[str, object] = {
        "method": name,
        "time": marks.time,
        "unit": marks.unit,
        "block_size": float(trial.size),
        "block_sides": sides.tolist(),
        "bandwidth": plan.reach if banded else None,
        "wrap": bool(plan.wrap or not plan.local),
        "correction": factor.tolist(),
        "degrees_of_freedom": trial.degrees,
        "replicates": int(plan.replicates),
        "seed": int(plan.seed),
    }
    notes = []
    if plan.block_size is None:
        times = ", ".join(f"{value:.2f}" for value in factor)
        notes.append(Note("mark_blocks_chosen", blocks=blocks, factors=times))
    elif np.abs(sides / plan.block_size - 1).max() > 0.01:
        notes.append(Note("mark_blocks_fitted", blocks=blocks))
    if banded and plan.bandwidth is None:
        notes.append(Note("mark_bandwidth_chosen", size=amount(plan.reach, marks.unit)))
    return label, settings, tuple(notes)


def advice(
    plan: Plan, marks: Marks, smooth: Smooth, trials: list[Trial], used: Trial
) -> tuple[Note, ...]:
    """Notes on intervals that the data show to be too narrow."""
    terms, notes = np.array(smooth.terms), []
    best = choose(trials) if trials else used
    if (plan.block_size or plan.bandwidth) and used.size < best.size:
        own = used.variance * (1 if plan.block_size else used.inflation)
        ratio = np.sqrt(best.variance * best.inflation / np.maximum(own, np.finfo(float).tiny))
        if (low := ratio > NOTABLE_RATIO).any():
            notes.append(Note("mark_blocks_too_small", terms=terms[low], ratio=ratio.max()))
    if (unsettled := best.shortfall > UNSETTLED_SHORTFALL).any():
        size = amount(best.size, marks.unit)
        notes.append(Note("marks_trend", terms=terms[unsettled], size=size))
    return tuple(notes)
