"""The paper's equations as written, point by point, in eager torch: the slow reference."""

import numpy as np
import torch

from hktex.kernels.profile import CUTOFF
from hktex.kernels.spectral.basis import ANGLES, ANISOTROPIES
from hktex.kernels.spectral.model import SpectralModel
from hktex.kernels.spectral.operators import AREA
from hktex.utils.arrays import Array

Tensor = torch.Tensor


def density_masses(embedded: Tensor) -> Tensor:
    """Return the (S,) masses of sources at (S, D) biharmonic coordinates, by kernel density
    estimation.
    """
    distances = torch.cdist(embedded, embedded, compute_mode="donot_use_mm_for_euclid_dist")
    apart = distances[distances > 0]
    bandwidth = apart.median() if len(apart) else 1.0
    masses = 1 / torch.exp(-(distances**2) / bandwidth).sum(1)
    return masses * (AREA / masses.sum())


def _knot_share(knots: Array, values: Tensor) -> tuple[Tensor, Tensor]:
    grid = values.new_tensor(knots)
    cell = (torch.searchsorted(grid, values.detach().contiguous(), right=True) - 1).clamp(
        0, len(knots) - 2
    )
    return cell, (values - grid[cell]) / (grid[cell + 1] - grid[cell])


class LiteralKernels:
    """These are S kernels: (S,) faces, and tensors of (S, 3) barycentrics and (S, 4) shapes."""

    def __init__(
        self, model: SpectralModel, faces: Array, barycentrics: Tensor, shapes: Tensor
    ) -> None:
        basis = model.basis
        self._options = model.settings
        self._shapes = shapes
        grid = (len(ANGLES), len(ANISOTROPIES), -1)
        self._vectors = torch.from_numpy(basis.vectors).view(len(basis.vectors), *grid)
        self._values = torch.from_numpy(basis.values).view(len(basis.values), *grid)
        self._embedding = torch.from_numpy(basis.embedding)
        self._welded = torch.from_numpy(model.mesh.welded).long()
        self._component = torch.from_numpy(basis.component).long()
        self._corners = self._welded[faces]
        self._barycentrics = barycentrics
        self._column, self._turn = _knot_share(ANGLES, shapes[:, 0])
        self._row, self._stretch = _knot_share(np.log1p(ANISOTROPIES), torch.log1p(shapes[:, 1]))
        self._embedded = self._embed(self._corners, barycentrics)

    def _embed(self, corners: Tensor, barycentrics: Tensor) -> Tensor:
        return (barycentrics[..., None] * self._embedding[corners]).sum(-2)

    def _interpolated(self, table: Tensor, rows: Tensor, kernels: Tensor) -> Tensor:
        column, row = self._column[kernels], self._row[kernels]
        turn = self._turn[kernels, None]
        stretch = self._stretch[kernels, None]
        return (
            (1 - turn) * (1 - stretch) * table[rows, column, row]
            + turn * (1 - stretch) * table[rows, column + 1, row]
            + (1 - turn) * stretch * table[rows, column, row + 1]
            + turn * stretch * table[rows, column + 1, row + 1]
        )

    def _eigenfunctions(self, corners: Tensor, barycentrics: Tensor, kernels: Tensor) -> Tensor:
        terms = [
            barycentrics[..., i, None] * self._interpolated(self._vectors, corners[..., i], kernels)
            for i in range(3)
        ]
        return terms[0] + terms[1] + terms[2]

    def raw_heat(
        self, corners: Tensor, barycentrics: Tensor, kernels: Tensor, masses: str = "unit"
    ) -> Tensor:
        """Return h_t(p, source), with "unit" or "density" masses.

        The arguments broadcast together.
        """
        every = torch.arange(len(self._shapes))
        values = self._interpolated(self._values, self._component[self._corners[:, 0]], every)
        source = torch.exp(-self._options.diffusion_time * values) * self._eigenfunctions(
            self._corners, self._barycentrics, every
        )
        mass = density_masses(self._embedded)[kernels] if masses == "density" else 1.0
        return (source[kernels] * self._eigenfunctions(corners, barycentrics, kernels)).sum(
            -1
        ) * mass

    def alphas(self, faces: Array, barycentrics: Tensor) -> tuple[Tensor, Tensor]:
        """Return the (P, K_s) nearest kernels of each point, and their filtered weights."""
        options, corners = self._options, self._welded[faces]
        embedded = self._embed(corners, barycentrics)
        elsewhere = self._component[corners[:, :1]] != self._component[self._corners[:, 0]]
        distances = torch.cdist(embedded, self._embedded.detach()).masked_fill(elsewhere, torch.inf)
        nearest, kernels = distances.topk(min(options.neighbours, len(self._shapes)), largest=False)

        peak = self.raw_heat(self._corners, self._barycentrics, torch.arange(len(self._shapes)))
        normalised = self.raw_heat(corners[:, None], barycentrics[:, None], kernels) / peak[kernels]
        squared = ((embedded[:, None] - self._embedded[kernels]) ** 2).sum(-1)
        heat = (
            normalised.clamp(min=0) * torch.exp(-squared * options.biharmonic_weight)
        ) ** options.power

        def step(x: Tensor | float) -> Tensor:
            return torch.sigmoid(self._shapes[kernels, 3] * (x - self._shapes[kernels, 2]))

        alphas = (step(heat) - step(0.0)) / (step(1.0) - step(0.0))
        return kernels, (alphas - CUTOFF).clamp(min=0) * nearest.isfinite()

    def colours(self, faces: Array, barycentrics: Tensor, colours: Tensor, base: Tensor) -> Tensor:
        """Return the (P, C) unclamped colours from the top contributing kernels."""
        kernels, alphas = self.alphas(faces, barycentrics)
        alphas, order = alphas.topk(min(self._options.blend_limit or len(colours), alphas.shape[1]))
        blend = (alphas[..., None] * colours[kernels.gather(1, order)]).sum(1)
        return base + blend / alphas.sum(1, keepdim=True).clamp(min=1)
