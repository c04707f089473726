"""A reader of local .hktex files that follows docs/file-format.md and uses nothing of hktex."""

import cmath
import json
import math
import struct
import zlib

import numpy as np


class Streams:
    def __init__(self, payload):
        self.numbers = iter(payload)
        sizes = self.number(), 4 * self.number()
        rest = bytes(self.numbers)
        self.numbers = iter(rest[: sizes[0]])
        self.words = list(struct.unpack(f"<{sizes[1] // 4}I", rest[sizes[0] : sum(sizes)]))
        self.bits = int.from_bytes(rest[sum(sizes) :], "little")
        self.state = 0
        self.refill()
        self.refill()

    def refill(self):
        if self.state < 1 << 32 and self.words:
            self.state = self.state << 32 | self.words.pop()

    def number(self):
        byte = next(self.numbers)
        return byte if byte < 128 else byte - 128 + 128 * self.number()

    def token(self, counts):
        spare = 2**24 - len(counts)
        weights = [count * spare // sum(counts) + 1 for count in counts]
        weights[0] += 2**24 - sum(weights)
        slot, token = self.state % 2**24, 0
        while slot >= weights[token]:
            slot, token = slot - weights[token], token + 1
        self.state = (self.state >> 24) * weights[token] + slot
        self.refill()
        return token

    def group(self, count):
        def signed(value):
            return -(value + 1) // 2 if value % 2 else value // 2

        size, one_sided = divmod(self.number(), 2)
        centre, tokens = signed(self.number()), [] if size > 1 else [0] * count
        while len(tokens) < count:
            counts = [1 + 3 * tokens.count(own) for own in range(size)]
            tokens += [
                self.token(counts)
                for _ in range(min(max(4, len(tokens) // 3), count - len(tokens)))
            ]
        for value in tokens:
            if value >= 8:
                width = (value - 8) // 2 + 2
                value, self.bits = (
                    (2 + value % 2 << width) + self.bits % 2**width,
                    self.bits >> width,
                )
            yield centre + (value if one_sided else signed(value))

    def column(self, count, contexts=None):
        values, contexts = np.zeros(count, int), np.zeros(count) if contexts is None else contexts
        for context in sorted(set(contexts)):
            values[contexts == context] = list(self.group(int(sum(contexts == context))))
        return values


class Surface:
    def __init__(self, vertices, faces, kept, seams):
        corners = vertices[faces]
        areas = (
            np.linalg.norm(
                np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]), axis=1
            )
            / 2
        )
        corners = corners / math.sqrt(areas.sum())
        flat = corners.reshape(-1, 3)
        self.vertex = (
            (np.linalg.norm(flat[:, None] - flat, axis=2) <= 1e-6).argmax(1).reshape(-1, 3)
        )
        self.vertex, self.frames = self.vertex[kept], []
        for first, second, third in corners[kept]:
            base = np.linalg.norm(second - first)
            apex = (
                complex(
                    (third - first) @ (second - first),
                    np.linalg.norm(np.cross(second - first, third - first)),
                )
                / base
            )
            self.frames.append([0j, complex(base), apex])
        self.edges = {}
        for side in sorted(set(range(3 * len(kept))) - set(seams)):
            self.edges.setdefault(frozenset(self.ends(side)), []).append(side)

    def ends(self, side):
        return self.vertex[side // 3, side % 3], self.vertex[side // 3, (side + 1) % 3]

    def beyond(self, side):
        ring = self.edges.get(frozenset(self.ends(side)), [])
        return ring[ring.index(side) + 1 :] + ring[: ring.index(side)] if side in ring else []

    def hinge(self, placed, side, other):
        """The corners of the face of `other`, laid flat beside the `placed` corners of the face of
        `side`.
        """
        tail, head, apex = (placed[(side + step) % 3] for step in range(3))
        start, end = (tail, head) if self.ends(other) == self.ends(side) else (head, tail)
        frame = self.frames[other // 3]
        relative = [
            (own - frame[other % 3]) / (frame[(other + 1) % 3] - frame[other % 3]) for own in frame
        ]
        mirror = ((apex - start) / (end - start)).imag > 0
        return [start + (end - start) * (own.conjugate() if mirror else own) for own in relative]

    def walk(self, face, offset):
        """The end face's corners, in a plane in which the walk ends at 0."""
        start = -offset
        placed, entry = [own - sum(self.frames[face]) / 3 - offset for own in self.frames[face]], -1
        while True:
            exits = []
            for index in set(range(3)) - {entry}:
                tail, head, apex = (placed[(index + step) % 3] for step in range(3))
                inside, before, after = (
                    ((own - tail) / (head - tail)).imag for own in (apex, start, 0)
                )
                exits += [(before / (before - after), index)] if after * inside < 0 else []
            if not exits:
                return face, placed
            side = 3 * face + min(exits)[1]
            if not self.beyond(side):
                end = nearest(placed[side % 3], placed[(side + 1) % 3])
                return face, [own - end for own in placed]
            other = self.beyond(side)[0]
            face, entry, placed = other // 3, other % 3, self.hinge(placed, side, other)

    def chart(self, face, placed, radii):
        rigid, positions, first = {}, {}, {}

        def place(face, corners):
            tear = 1.07 * max(abs(corners[index] - corners[index - 1]) for index in range(3))
            kept = [
                first.setdefault(*pair) for pair in zip(self.vertex[face], corners, strict=True)
            ]
            rigid[face] = corners
            positions[face] = [
                old if abs(old - new) < tear else new
                for old, new in zip(kept, corners, strict=True)
            ]

        place(face, placed)
        for along, across in ((radii[0], radii[1] / min((radii[0] / radii[1]) ** 4, 100)), radii):
            queue = list(rigid)
            for face in queue:
                unit = [complex(own.real / along, own.imag / across) for own in positions[face]]
                for side in range(3 * face, 3 * face + 3):
                    enters = abs(nearest(unit[side % 3], unit[(side + 1) % 3])) < 1
                    for other in self.beyond(side) if enters else ():
                        if other // 3 not in rigid:
                            place(other // 3, self.hinge(rigid[face], side, other))
                            queue.append(other // 3)
        return positions

    def patches(self):
        labels, count = np.full(len(self.frames), -1), 0
        for first in range(len(labels)):
            if labels[first] < 0:
                queue = [first]
                for face in queue:
                    labels[face] = count
                    queue += {
                        other // 3
                        for side in range(3 * face, 3 * face + 3)
                        for other in self.beyond(side)
                    } - set(queue)
                count += 1
        return labels


def nearest(tail, head):
    return tail + (head - tail) * min(max((-tail / (head - tail)).real, 0), 1)


def read_colours(streams, count, channels, levels):
    colours = np.zeros((count, channels))
    for channel in range(channels):
        weight, previous = streams.number(), 0
        for index, (residual, level) in enumerate(
            zip(streams.column(count, levels), levels, strict=True)
        ):
            code = residual + (weight * previous + 2 ** (11 - level)) // 2 ** (12 - level)
            colours[index, channel], previous = code / 2**level, code * 2 ** (10 - level)
    colours[:, :3] = colours[:, :3] @ (
        np.array([[1, 1, 1], [1, 0, -1], [-1, 2, -1]]) / np.sqrt([[3], [2], [6]])
    )
    return colours


def read_copies(streams, count, face_count, at_faces, at_weights):
    """The originals, and the points on them that the given points show."""
    copies, shifts, orders = (np.cumsum(streams.column(count)) for _ in range(3))
    kept = sorted(set(range(face_count)) - set(copies))
    faces, weights = at_faces.copy(), at_weights.copy()
    for copy, shift, order in zip(copies, shifts, orders % 6, strict=True):
        here = at_faces == copy
        faces[here] = copy + shift
        for corner in range(3):
            shown = (order + corner if order < 3 else order - corner) % 3
            weights[here, shown] = at_weights[here, corner]
    return kept, np.searchsorted(kept, faces), weights


def sample(data, vertices, faces, at_faces, at_weights):
    header_size, payload_size = struct.unpack_from("<II", data, 8)
    header = json.loads(zlib.decompress(data[24 : 24 + header_size], -15))
    streams = Streams(data[24 + header_size :][:payload_size])
    count, channels = header["kernels"], sum(width for _, width in header["channels"])
    kept, at_faces, at_weights = read_copies(
        streams, header.get("copies", 0), len(faces), at_faces, at_weights
    )
    seams, patches = (np.cumsum(streams.column(streams.number())).tolist() for _ in range(2))
    steps = streams.number()
    bases = np.stack([streams.column(len(patches) + 1) for _ in range(channels)], 1) / steps
    homes, levels = np.cumsum(streams.column(count)), streams.column(count)
    turns, aspects, sizes, sharpnesses = (streams.column(count, levels) for _ in range(4))
    residuals = [
        streams.column(count, 3 * own // 2 ** (levels + 1) - levels)
        for own in (sizes, sizes - aspects)
    ]
    colours = read_colours(
        streams,
        count,
        channels,
        streams.column(count, 3 * (2 * sizes - aspects) // 2 ** (levels + 1)),
    )

    surface, alphas, offset = (
        Surface(vertices, faces, kept, seams),
        np.zeros((len(at_faces), count)),
        0j,
    )
    for index, step in enumerate(0.5**levels):
        along, across = (
            math.exp(sizes[index] * step),
            math.exp((sizes[index] - aspects[index]) * step),
        )
        axis = cmath.exp(1j * turns[index] * step / (math.sinh(aspects[index] * step) + 0.25))
        sharpness = math.exp(min(max(0.5 + 4 * sharpnesses[index] * step, 0.5), 5))
        guess = offset / axis if index and homes[index] == homes[index - 1] else 0j
        x = residuals[0][index] + math.floor(guess.real / (along * step) + 0.4937)
        y = residuals[1][index] + math.floor(guess.imag / (across * step) + 0.4937)
        offset = complex(x * along, y * across) * step * axis

        low, high = (1 / (1 + math.exp(sharpness * (0.3 - heat))) for heat in (0, 1))
        edge = low + 0.03 * (high - low)
        reach = 1.15 * math.sqrt(-math.log(0.3 + math.log(edge / (1 - edge)) / sharpness))
        face, placed = surface.walk(homes[index], offset)
        chart = surface.chart(face, [own / axis for own in placed], (reach * along, reach * across))
        for point in np.flatnonzero(np.isin(at_faces, list(chart))):
            place = at_weights[point] @ chart[at_faces[point]]
            heat = math.exp(-((place.real / along) ** 2) - (place.imag / across) ** 2)
            alphas[point, index] = max(
                (1 / (1 + math.exp(sharpness * (0.3 - heat))) - low) / (high - low) - 0.03, 0
            )
    rows = [patches.index(own) + 1 if own in patches else 0 for own in surface.patches()[at_faces]]
    return np.clip(
        bases[rows] + alphas @ colours / np.maximum(alphas.sum(1, keepdims=True), 1), 0, 1
    )
