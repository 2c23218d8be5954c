"""A site's likelihood near one value of the shared parameters, with its groups integrated out by Laplace.

Given the shared parameters, groups are independent. So one gradient that moves the same
coordinate of every group gives a column of every group's Hessian.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayeskit.inference.ep.site import Site
from bayeskit.inference.posterior import Posterior
from bayeskit.language.dataset import Values
from bayeskit.language.nodes import Array

_STEP, _NEWTON_STEPS, _PAIRS = 1e-5, 60, 32


@dataclass(frozen=True)
class Expansion:
    """A log likelihood to second order."""

    value: float
    gradient: Array
    curvature: Array
    #: The sd, for each group, of the log ratio of its density to the normal one. Zero if it is normal.
    misfit: float = 0.0


def spread(blocks: Array, values: Array) -> Array:
    """From (..., group, coordinate) to the order of the local free numbers."""
    flat = np.zeros((*values.shape[:-2], int((blocks >= 0).sum())))
    flat[..., blocks[blocks >= 0]] = values[..., blocks >= 0]
    return flat


def _gather(blocks: Array, flat: Array) -> Array:
    return np.where(blocks >= 0, np.concatenate([flat, np.zeros_like(flat[..., :1])], axis=-1)[..., blocks], 0)


def local_noise(state: Values, normals: Array) -> Array:
    """Deviations of the local parameters from their conditional mode, from (..., group, coordinate) normals."""
    return spread(state["blocks"], np.einsum("gij,...gj->...gi", state["root"], normals))


class _Conditional:
    """The site's density at fixed shared parameters."""

    def __init__(self, posterior: Posterior, blocks: Array, shared: Array) -> None:
        self.target, self.blocks, self.shared = posterior.target, blocks, shared

    def at(self, local: Array, shift: Array | float = 0.0) -> tuple[Array, Array, Array]:
        """The density, and its gradients in the shared and the local parameters, for each row."""
        shared = np.broadcast_to(self.shared + shift, (len(local), len(self.shared)))
        values, gradients = self.target.log_density(np.hstack([shared, local]))
        return values, gradients[:, : len(self.shared)], gradients[:, len(self.shared) :]

    def root(self, local: Array, gradient: Array) -> Array:
        """For each group, a square root of the inverse Hessian, with any negative curvature turned over."""
        groups, width = self.blocks.shape
        moves = spread(self.blocks, np.broadcast_to(np.eye(width)[:, None, :], (width, groups, width)))
        columns = _gather(self.blocks, gradient - self.at(local + _STEP * moves)[2]) / _STEP
        hessian = np.nan_to_num(columns.transpose(1, 0, 2)) + np.eye(width) * (self.blocks < 0)[:, None, :]
        scale = 1 / np.sqrt(np.abs(np.diagonal(hessian, axis1=1, axis2=2)) + 1e-12)
        values, vectors = np.linalg.eigh(
            (hessian + hessian.transpose(0, 2, 1)) / 2 * scale[:, :, None] * scale[:, None, :]
        )
        return scale[:, :, None] * vectors / np.sqrt(np.maximum(np.abs(values), 1e-8))[:, None, :]

    def climb(self, local: Array) -> tuple[Array, Array, float]:
        """Newton's method with backtracking: the mode, the roots there, and the height."""
        (height,), _, (gradient,) = self.at(local[None])
        for _ in range(_NEWTON_STEPS):
            root = self.root(local, gradient)
            white = np.einsum("gij,gi->gj", root, _gather(self.blocks, np.nan_to_num(gradient)))
            if (white**2).sum() < 1e-5:
                break
            step = spread(self.blocks, np.einsum("gij,gj->gi", root, white))
            for size in 0.4 ** np.arange(20):
                (value,), _, (slope,) = self.at((local + size * step)[None])
                if value > height and np.isfinite(slope).all():
                    local, height, gradient = local + size * step, value, slope
                    break
            else:
                break
        return local, root, float(height)


def _whitened_normals(groups: int, width: int) -> Array:
    """Fixed normal draws whose second moments are exact within each group."""
    normals = np.random.default_rng(0).standard_normal((groups, max(_PAIRS, 2 * width), width))
    left, _, right = np.linalg.svd(normals, full_matrices=False)
    return (left @ right).transpose(1, 0, 2) * np.sqrt(normals.shape[1])


def expand(site: Site, state: Values, shared: Array) -> tuple[Values, Expansion]:
    """The score is its conditional mean, and the curvature follows from Louis's identity."""
    with site.opened() as posterior, np.errstate(all="ignore"):
        blocks = state["blocks"] if "blocks" in state else site.blocks(posterior.layout)
        conditional, size = _Conditional(posterior, blocks, shared), len(shared)
        if not blocks.size:
            local, root, height = state["local"], np.zeros((1, 0, 0)), float(conditional.at(state["local"][None])[0][0])
        else:
            local, root, height = conditional.climb(state["local"])
        new, (groups, width) = {"local": local, "root": root, "blocks": blocks, "centre": shared}, blocks.shape
        # Two points on each axis give the exact mean of anything quadratic.
        axes = np.sqrt(width) * np.concatenate([np.eye(width), -np.eye(width)]) if width else np.zeros((1, 0))
        points = local + local_noise(new, np.broadcast_to(axes[:, None, :], (len(axes), groups, width)))
        _, score, slope = conditional.at(points)
        moved = [conditional.at(points, step) for step in _STEP * np.eye(size)]
        complete = np.array([(score - scores).mean(axis=0) for _, scores, _ in moved]) / _STEP
        cross = np.array([(slopes - slope).mean(axis=0) for _, _, slopes in moved]) / _STEP
        white = np.einsum("gij,sgi->sgj", root, _gather(blocks, cross)) if width else np.zeros((size, 1, 0))
        # The score's variance has a linear part, known exactly, and an even part from mirrored draws.
        normals = _whitened_normals(groups, width)
        ahead, behind = (conditional.at(local + local_noise(new, sign * normals)) for sign in (1, -1))
        even = (ahead[1] + behind[1]) / 2
        missing = np.einsum("sgj,tgj->st", white, white) + np.cov(even.T).reshape(size, size)
        ratios = np.concatenate([ahead[0], behind[0]]) + np.tile((normals**2).sum(axis=(1, 2)), 2) / 2
        value = height + float(np.linalg.slogdet(root)[1].sum())
        expansion = Expansion(
            value, score.mean(axis=0), (complete + complete.T) / 2 - missing, ratios.std() / groups**0.5
        )
        return new | {"response": local_noise(new, white)}, expansion
