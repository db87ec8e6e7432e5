"""Decide the rank of A, and speak up where the decision is doubtful."""

from __future__ import annotations

import numpy as np

from pyomo_ginv.errors import InputError, warn
from pyomo_ginv.io.objects import Matrix
from pyomo_ginv.linalg.arrays import EPS, Array
from pyomo_ginv.options import non_negative, whole_number

SUSPICIOUS_GAP = 200.0
SUSPICIOUS_LEVEL = 1e-3
UNEQUAL_UNITS = 1e3


def rounding_level(shape: tuple[int, ...], eps: float) -> float:
    """The relative size of singular values that rounding alone can cause."""
    # The first term is the SVD's own error. The second bounds the input's rounding; it must
    # not grow with the long side, or a tall float32 matrix would lose real directions.
    return float(max(max(*shape, 20) * EPS, np.sqrt(min(shape)) * eps))


def choose_rank(matrix: Matrix, s: Array, rank: int | None, rtol: float | None) -> int:
    shape = matrix.values.shape
    if rank is not None and rtol is not None:
        raise InputError("Give rank= or rtol=, not both.")
    if rtol is not None:
        return _count_above(s, non_negative("rtol", rtol, below=1))
    if rank is not None:
        if whole_number("rank", rank) > (most := _count_above(s, EPS)):
            raise InputError(f"rank={rank} is too high: A has {most} nonzero singular values.")
        return int(rank)
    cutoff = rounding_level(shape, matrix.eps)
    rank = _count_above(s, cutoff)
    if rank < len(s):
        _refuse_lost_columns(matrix, rank, cutoff)
    _warn_of_rounded_data(matrix, s[:rank])
    return rank


def _count_above(s: Array, rtol: float) -> int:
    return int(np.count_nonzero(s > rtol * s[0]))


def has_unequal_units(values: Array) -> bool:
    peaks = np.abs(values).max(axis=0)
    return bool(np.any((peaks > 0) & (peaks < peaks.max() / UNEQUAL_UNITS)))


def _equalized_singular_values(values: Array) -> Array | None:
    """Singular values with all columns brought to one size; None if they nearly are."""
    if not has_unequal_units(values):
        return None
    peaks = np.abs(values).max(axis=0)
    return np.linalg.svd(values[:, peaks > 0] / peaks[peaks > 0], compute_uv=False)


def _refuse_lost_columns(matrix: Matrix, rank: int, cutoff: float) -> None:
    equalized = _equalized_singular_values(matrix.values)
    if equalized is None or (true_rank := _count_above(equalized, 100 * cutoff)) <= rank:
        return
    peaks = np.abs(matrix.values).max(axis=0)
    small, large = int(np.where(peaks > 0, peaks, np.inf).argmin()), int(peaks.argmax())
    names = matrix.columns or range(len(peaks))
    raise InputError(
        f"The columns of A are in very different units: column {names[small]!r} reaches "
        f"{peaks[small]:.1e} and column {names[large]!r} {peaks[large]:.1e}. As it stands A has "
        f"rank {rank}, but with equal units {true_rank}. Rescale the columns, or pass "
        f"rank={rank} if the small ones are noise."
    )


def _gap_position(s: Array) -> int | None:
    """Where the singular values fall off a cliff, down to the level of rounded digits."""
    if len(s) < 2:
        return None
    drops = np.where(s[1:] < SUSPICIOUS_LEVEL * s[0], s[:-1] / s[1:], 0)
    return int(drops.argmax()) + 1 if drops.max() >= SUSPICIOUS_GAP else None


def _warn_of_rounded_data(matrix: Matrix, s: Array) -> None:
    rank = _gap_position(s)
    if rank is None:
        return
    equalized = _equalized_singular_values(matrix.values)
    if equalized is not None and equalized[: len(s)][-1] > SUSPICIOUS_LEVEL * equalized[0]:
        return  # the gap comes from the columns' units, and the small directions are real
    warn(
        f"A counts as rank {len(s)}, but its singular values have a gap: number {rank} is "
        f"{s[rank - 1] / s[0]:.1e} of the largest and number {rank + 1} only "
        f"{s[rank] / s[0]:.1e}. If A is a rank-{rank} matrix saved with few digits, its inverse "
        f"is huge and useless: pass rank={rank} (--rank {rank}). To keep them all, pass "
        f"rank={len(s)}."
    )
