"""The paper's baselines at a size. Each returns a colour function, or None if it cannot be that
small.

Networks are charged one byte a weight, and are rounded to that before they are scored.
"""

import lzma
from dataclasses import replace

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import cg

import hktex
from hktex.kernels.spectral import operators
from hktex.kernels.spectral.basis import eigenpairs
from hktex.sources.model import Layer, SourceModel

BATCH = 2048
POOL = 500_000


def distinct_images(model: SourceModel) -> tuple[list[np.ndarray], list[int | None]]:
    """The colour images, and which of them each material in use has."""
    images, owners = [], []
    for index, material in enumerate(model.materials):
        image = material["colour"].image if material and index in model.face_materials else None
        if image is not None and not any(np.array_equal(image, own) for own in images):
            images.append(image)
        owners.append(
            next((number for number, own in enumerate(images) if np.array_equal(image, own)), None)
        )
    return images, owners


def with_images(
    model: SourceModel, images: list[np.ndarray], owners: list[int | None]
) -> SourceModel:
    pairs = zip(model.materials, owners, strict=True)
    return replace(
        model,
        materials=[
            {} if owner is None else {"colour": replace(own["colour"], image=images[owner])}
            for own, owner in pairs
        ],
    )


def _lattice(mesh, seams: int, faces, weights):
    """For a mesh with each side cut in `seams`: three lattice points' barycentrics, and their
    weights.
    """
    scaled = np.clip(weights[:, 1:], 0, 1 - 1e-6) * seams
    cell = np.floor(scaled)
    share = scaled % 1
    upper = (share.sum(1) > 1) & (cell.sum(1) < seams - 1)
    corners = cell[:, None] + np.where(
        upper[:, None, None], [[1, 1], [0, 1], [1, 0]], [[0, 0], [1, 0], [0, 1]]
    )
    share = np.where(upper[:, None], 1 - share, share)
    counts = np.concatenate([seams - corners.sum(2, keepdims=True), corners], 2).astype(np.int64)
    # A point's name is the sum of its parents' random names, so faces that share it agree on it.
    names = np.random.default_rng(0).integers(0, 2**55, mesh.welded_count)
    return (counts * names[mesh.welded[faces]][:, None]).sum(2), np.column_stack(
        [1 - share.sum(1), share]
    )


def vertex_colours(model: SourceModel, budget: int, subdivide: bool):
    """Least-squares vertex colours, rounded to as many bits as fit; subdivided to the finest mesh
    that fits.
    """
    mesh = model.mesh
    rng = np.random.default_rng(0)
    best = None
    points = mesh.random_points(POOL, rng)
    wanted = model.sampler()(*points)
    subdivisions = (2, 3, 4, 6, 8, 11, 16) if subdivide else (1,)
    for seams in subdivisions:
        names, shares = _lattice(mesh, seams, *points)
        known, first, index = np.unique(names, return_index=True, return_inverse=True)
        matrix = sparse.csr_array((shares.ravel(), index.ravel(), np.arange(0, shares.size + 1, 3)))
        normal = matrix.T @ matrix + 0.02 * sparse.eye_array(len(known))
        mean = wanted.mean(0)
        colours = mean + np.stack(
            [cg(normal, matrix.T @ own, maxiter=40)[0] for own in (wanted - mean).T], 1
        )
        for levels in (255, 127, 63, 31, 15):
            codes = np.round(colours.clip(0, 1) * levels).astype(np.uint8)
            steps = np.diff(codes[np.argsort(first)], axis=0, prepend=np.uint8(0))
            if (
                len(lzma.compress((steps - steps[:, 1:2] * np.uint8([1, 0, 1])).T.tobytes()))
                <= budget
            ):
                break
        else:
            break
        error = ((matrix @ (codes / levels) - wanted) ** 2).mean()
        best = min(best or (np.inf,), (error, seams, known, codes / levels), key=lambda own: own[0])

    def colour(faces, weights):
        names, shares = _lattice(mesh, best[1], faces, weights)
        return np.einsum(
            "nc,ncd->nd", shares, best[3][np.searchsorted(best[2], names).clip(0, len(best[2]) - 1)]
        )

    return best and colour


def _network(inputs: int, weights: int, hidden: int = 2) -> torch.nn.Module:
    def build(width: int) -> torch.nn.Module:
        sizes = [inputs, *[width] * (hidden + 1)]
        layers = [
            part
            for pair in zip(sizes, sizes[1:], strict=False)
            for part in (torch.nn.Linear(*pair), torch.nn.ReLU())
        ]
        return torch.nn.Sequential(*layers, torch.nn.Linear(width, 3))

    return build(
        max(
            width
            for width in range(1, 600)
            if width * (inputs + hidden * (width + 1) + 4) + 3 <= max(weights, inputs + 20)
        )
    )


def _trained(model: SourceModel, inputs, field, parameters: list, steps: int, rate: float):
    """`inputs` maps points to a tensor, and `field` maps rows of that to colours."""
    points = model.mesh.random_points(POOL, np.random.default_rng(0))
    given, wanted = inputs(*points), torch.tensor(model.sampler()(*points))
    optimiser = torch.optim.Adam(parameters, rate, (0.9, 0.99), 1e-12)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, rate, total_steps=steps, pct_start=0.05, cycle_momentum=False
    )
    for _ in range(steps):
        rows = torch.randint(POOL, (BATCH,))
        optimiser.zero_grad()
        (field(given[rows]) + 0.5 - wanted[rows]).square().mean().backward()
        optimiser.step()
        schedule.step()
    for own in parameters:
        step = own.detach().abs().max() / 127
        own.data = torch.round(own.data / step) * step

    @torch.no_grad()
    def colour(faces, weights):
        return (
            (torch.cat([field(part) for part in inputs(faces, weights).split(50_000)]) + 0.5)
            .clamp(0, 1)
            .numpy()
        )

    return colour


def _unit_positions(mesh):
    low = mesh.vertices.min(0)
    span = np.ptp(mesh.vertices, axis=0).max() * 1.001
    return lambda *points: torch.tensor(
        (mesh.positions(*points) - low) / span, dtype=torch.float32
    ).clamp(min=0)


def fourier_mlp(model: SourceModel, budget: int, steps: int):
    frequencies = torch.randn(3, 48) * torch.logspace(0.5, 2, 48)
    network = _network(96, budget)

    def field(x):
        phases = x @ frequencies
        return network(torch.cat([phases.sin(), phases.cos()], 1))

    return _trained(
        model, _unit_positions(model.mesh), field, list(network.parameters()), steps, 1e-2
    )


def hash_grid(model: SourceModel, budget: int, steps: int, levels: int = 6):
    network = _network(2 * levels, min(1500, budget // 4), hidden=1)
    size = (budget - sum(own.numel() for own in network.parameters())) // (2 * levels)
    table = torch.nn.Parameter(1e-3 * torch.randn(levels * size, 2))
    resolutions = torch.logspace(np.log10(16), np.log10(384), levels)[:, None]
    primes = torch.tensor([1, 2654435761, 805459861])

    def field(x):
        scaled = x[:, None] * resolutions
        keys = (scaled.long()[..., None] + torch.arange(2)) * primes[:, None]
        shares = torch.stack([1 - scaled % 1, scaled % 1], -1)
        index = (
            keys[:, :, 0, :, None, None] ^ keys[:, :, 1, None, :, None] ^ keys[:, :, 2, None, None]
        ).flatten(2) % size
        share = (
            shares[:, :, 0, :, None, None]
            * shares[:, :, 1, None, :, None]
            * shares[:, :, 2, None, None]
        ).flatten(2)
        rows = table.index_select(0, (index + size * torch.arange(levels)[:, None]).flatten()).view(
            *index.shape, 2
        )
        return network((rows * share[..., None]).sum(2).flatten(1))

    return _trained(
        model, _unit_positions(model.mesh), field, [table, *network.parameters()], steps, 2e-2
    )


def intrinsic_field(model: SourceModel, budget: int, steps: int, modes: int = 96):
    """An MLP on Laplacian eigenfunctions, which cost no bytes. Beyond `modes` components it sees
    little.
    """
    mesh = model.mesh
    stiffness = operators.stiffness(mesh, np.zeros(len(mesh.faces)))
    masses = operators.vertex_masses(mesh)
    # A faint pull to the origin parts the components' zero eigenvalues, which would stall the
    # solver.
    pull = sparse.diags_array(masses * np.random.default_rng(0).random(len(masses)))
    vectors = torch.tensor(
        eigenpairs((stiffness + pull).tocsr(), masses, modes)[1] * operators.AREA**0.5,
        dtype=torch.float32,
    )
    network = _network(vectors.shape[1], budget)

    def inputs(faces, weights):
        return torch.tensor(np.column_stack([mesh.welded[faces], weights]), dtype=torch.float32)

    def field(rows):
        return network((vectors[rows[:, :3].long()] * rows[:, 3:, None]).sum(1))

    return _trained(model, inputs, field, list(network.parameters()), steps, 1e-2)


def uv_gaussians(model: SourceModel, budget: int):
    """2D Gaussians in each UV image: our own optimiser and coder, on a flat square."""
    images, owners = distinct_images(model)
    corners = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]], float)
    square = hktex.Mesh(corners, [[0, 1, 2], [0, 2, 3]])
    if budget // len(images) < 400:
        return None
    fitted = []
    for image in images:
        layer = Layer((1.0,) * 3, image, corners[square.faces, :2], srgb=True)
        texture = hktex.fit(
            square,
            SourceModel(square, np.zeros(2, int), [{"colour": layer}]).sampler(),
            max_bytes=budget // len(images),
        )
        y, x = (
            (np.mgrid[0 : image.shape[0], 0 : image.shape[1]] + 0.5).reshape(2, -1).T
            / image.shape[:2]
        ).T
        weights = np.where(
            (x >= y)[:, None], np.stack([1 - x, x - y, y], 1), np.stack([1 - y, x, y - x], 1)
        )
        fitted.append(
            np.round(texture.sample((x < y).astype(int), weights) * 65535)
            .astype(np.uint16)
            .reshape(image.shape)
        )
    return with_images(model, fitted, owners).sampler()
