"""Finds the cones of one problem that its equalities confine to a ray or to the tip.

Everything is homogeneous: a row is [coefficients, right-hand side], and a point is [-x, 1] or any multiple of it.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxopt_si.convex.driver import solve_program
from jaxopt_si.convex.options import ConvexOptions
from jaxopt_si.core.inputs import make_program
from jaxopt_si.core.precision import in_float64
from jaxopt_si.core.program import cone_heads


class Faces(NamedTuple):
    confined: np.ndarray  # for each cone
    ray: np.ndarray  # for each cone row: the unit ray of a confined cone, or zeros for its tip
    mixing: np.ndarray  # independent combinations of the equalities and the confined cones' rows


def no_faces(equalities: int, cones: tuple[int, ...], n: int) -> Faces:
    mixing = np.eye(max(n, equalities), equalities + sum(cones)) * (np.arange(equalities + sum(cones)) < equalities)
    return Faces(np.zeros(len(cones), bool), np.zeros(sum(cones)), mixing)


def find_faces(equalities: np.ndarray, rows: np.ndarray, cones: tuple[int, ...], eps: float) -> Faces:
    """`eps` is the data's own round-off. If the faces leave no point at all, nothing is reduced."""
    parts = np.split(np.arange(len(rows)), cone_heads(cones)[1:])
    confined = np.zeros(len(cones), bool)
    ray = np.zeros(len(rows))
    n = rows.shape[1] - 1
    while True:
        mixing, points = _independent(np.r_[equalities, off_ray(rows, cones, confined, ray)], eps)
        if np.linalg.norm(points[-1]) < eps**0.6:
            return no_faces(len(equalities), cones, n)
        free = np.flatnonzero(~confined)
        found = {k: face for k in free if (face := _face_alone(rows[parts[k]], points, eps)) is not None}
        if not found and len(free) > 1 and len(mixing):
            found = {free[k]: face for k, face in _faces_together([rows[parts[k]] @ points for k in free], eps).items()}
        if not found and not confined.any():
            return no_faces(len(equalities), cones, n)
        if not found:
            return Faces(confined, ray, np.pad(mixing, ((0, max(n, len(equalities)) - len(mixing)), (0, 0))))
        for k, face in found.items():
            confined[k] = True
            ray[parts[k]] = face


def off_ray(rows: Any, cones: tuple[int, ...], confined: Any, ray: Any) -> Any:
    """The part of the confined cones' rows that must vanish. This is its own adjoint, and takes batch axes."""
    owner = np.repeat(np.arange(len(cones)), cones)
    return (rows - ray[..., None] * along_ray(rows, cones, ray)[..., owner, :]) * confined[..., owner, None]


def along_ray(rows: Any, cones: tuple[int, ...], ray: Any) -> Any:
    return (np.repeat(np.eye(len(cones), dtype=ray.dtype), cones, axis=1) * ray[..., None, :]) @ rows


def _independent(rows: np.ndarray, eps: float) -> tuple[np.ndarray, np.ndarray]:
    """Combinations of the rows that are orthonormal, and a basis of the points at which all vanish."""
    sizes = np.linalg.norm(rows, axis=1)
    unit = 1 / np.where(sizes > 100 * eps * sizes.max(initial=0), sizes, np.inf)
    U, singular, Vt = np.linalg.svd(np.r_[rows * unit[:, None], np.zeros((rows.shape[1],) * 2)], full_matrices=False)
    rank = np.sum(singular > eps**0.65 * singular[0])
    return (U[: len(rows), :rank] / singular[:rank]).T * unit, Vt[rank:].T


def _face_alone(rows: np.ndarray, points: np.ndarray, eps: float) -> np.ndarray | None:
    """The cone's quadratic form, on the span of the slacks that can occur, shows whether that span enters the cone."""
    U, singular, _ = np.linalg.svd(rows @ points, full_matrices=False)
    size = np.linalg.norm(rows)
    span = U[:, singular > eps**0.7 * size]
    # On an orthonormal basis the form is 2 u u' - I, where u is the basis's first row.
    depth = 2 * span[0] @ span[0] - 1
    noise = 500 * eps * size / singular[: span.shape[1]].min(initial=size) if size else 0
    if depth > min(noise, eps**0.6):
        return None
    return span @ span[0] / np.linalg.norm(span[0]) if depth > -noise else np.zeros(len(rows))


def _faces_together(slacks: list[np.ndarray], eps: float) -> dict[int, np.ndarray]:
    """Looks for multipliers in the cones that are orthogonal to every slack. Only exact ones are used."""
    slacks = [part / (np.linalg.norm(part) or 1) for part in slacks]
    cones = tuple(map(len, slacks))
    S = np.concatenate(slacks)
    unit = np.isin(np.arange(len(S)), cone_heads(cones)).astype(float)
    with in_float64():  # how deep inside all the cones can one point be?
        program = make_program(cones, c=-np.eye(S.shape[1] + 1)[-1], G=np.c_[-S, unit], h=0 * unit, lower=-1, upper=1)
        deepest = solve_program(program, ConvexOptions())
    if not np.asarray(deepest.objective) > -1e-7:
        return {}
    parts = np.split(np.asarray(deepest.dual_cone), cone_heads(cones)[1:])
    bearing = [k for k, part in enumerate(parts) if part[0] > 1e-4]
    if not bearing:
        return {}
    U, singular, _ = np.linalg.svd(np.concatenate([slacks[k] for k in bearing]), full_matrices=False)
    span = U[:, singular > eps**0.7]
    z = np.concatenate([parts[k] for k in bearing])
    parts = np.split(z - span @ (z @ span), cone_heads([cones[k] for k in bearing])[1:])
    depths = np.array([1 - np.linalg.norm(part[1:]) / max(part[0], eps) for part in parts])
    if np.any(depths < -(eps**0.75)) or min(part[0] for part in parts) < 1e-5:
        return {}
    # A multiplier on a cone's boundary gives a ray, whose direction is sure only if the multipliers are unique.
    is_unique = len(z) - span.shape[1] == 1
    faces = {}
    for k, part, depth in zip(bearing, parts, depths, strict=True):
        if depth > 1e-4:
            faces[k] = 0 * part
        elif is_unique and depth < eps**0.75:
            faces[k] = np.r_[part[0], -part[1:]] / np.linalg.norm(part)
    return faces
