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
                value = (2 + value % 2 << width) + self.bits % 2**width
                self.bits = self.bits >> width
            yield centre + (value if one_sided else signed(value))

    def column(self, count, contexts=None):
        values, contexts = np.zeros(count, int), np.zeros(count) if contexts is None else contexts
        for context in sorted(set(contexts)):
            values[contexts == context] = list(self.group(int(sum(contexts == context))))
        return values


def frame_of(first, second, third):
    base = np.linalg.norm(second - first)
    along = (third - first) @ (second - first)
    height = np.linalg.norm(np.cross(second - first, third - first))
    return [0j, complex(base), complex(along, height) / base]


def welded(vertices, faces):
    """The corners on a mesh of area 1, and their vertices' numbers."""
    corners = vertices[faces]
    area = sum(frame[1].real * frame[2].imag / 2 for frame in (frame_of(*face) for face in corners))
    flat = corners.reshape(-1, 3) / math.sqrt(area)
    numbers = (np.linalg.norm(flat[:, None] - flat, axis=2) <= 1e-6).argmax(1)
    return flat.reshape(-1, 3, 3), numbers.reshape(-1, 3)


def linear_map(start, end):
    """The 2 x 2 matrix that takes one triangle's sides to another's."""
    first, second = (
        np.array([[own.real, own.imag] for own in np.subtract(three[1:], three[0])]).T
        for three in (start, end)
    )
    return second @ np.linalg.inv(first)


def nearest_turn(start, end):
    left, _, right = np.linalg.svd(linear_map(start, end))
    return left @ right


class Surface:
    def __init__(self, corners, vertex, seams):
        self.vertex, self.frames = vertex, [frame_of(*face) for face in corners]
        self.edges = {}
        for side in sorted(set(range(3 * len(vertex))) - set(seams)):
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

    def chart(self, face, placed, radii, version):
        rigid, positions, first = {}, {}, {}

        def place(face, corners):
            longest = max(abs(corners[index] - corners[index - 1]) for index in range(3))
            kept = [
                first.setdefault(*pair) for pair in zip(self.vertex[face], corners, strict=True)
            ]
            rigid[face] = corners
            positions[face] = [
                old if abs(old - new) < 1.07 * longest else new
                for old, new in zip(kept, corners, strict=True)
            ]
            least = np.linalg.svd(linear_map(corners, positions[face]), compute_uv=False).min()
            if version >= 3 and longest > 0.53 * radii[0] and least < 0.47:
                positions[face] = corners

        place(face, placed)
        for along, across in ((radii[0], radii[1] / min((radii[0] / radii[1]) ** 4, 100)), radii):
            queue = list(rigid)
            for face in queue:
                unit = [complex(own.real / along, own.imag / across) for own in positions[face]]
                for side in range(3 * face, 3 * face + 3):
                    enters = abs(nearest(unit[side % 3], unit[(side + 1) % 3])) < 1
                    if not enters:
                        continue
                    for other in self.beyond(side):
                        if other // 3 not in rigid:
                            place(other // 3, self.hinge(rigid[face], side, other))
                            queue.append(other // 3)
        return positions, rigid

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


def read_colours(streams, header, channels, levels):
    count = header["kernels"]
    colours = np.zeros((count, channels))
    for channel in range(channels):
        weight, previous = streams.number(), 0
        for index, (residual, level) in enumerate(
            zip(streams.column(count, levels), levels, strict=True)
        ):
            code = residual + (weight * previous + 2 ** (11 - level)) // 2 ** (12 - level)
            colours[index, channel], previous = code / 2**level, code * 2 ** (10 - level)
    if "basis" in header:
        scalars = len(header["basis"])
        colours[:, :scalars] = colours[:, :scalars] @ header["basis"] / 64
    else:
        colours[:, :3] = colours[:, :3] @ (
            np.array([[1, 1, 1], [1, 0, -1], [-1, 2, -1]]) / np.sqrt([[3], [2], [6]])
        )
    return colours


def read_instances(streams, count, face_count):
    """Each face's prototype, and the corners of that which its own stand for."""
    prototypes, corners = np.arange(face_count), np.tile(np.arange(3), (face_count, 1))
    faces, shifts, orders = (np.cumsum(streams.column(count)) for _ in range(3))
    for face, shift, order in zip(faces, shifts, orders % 6, strict=True):
        prototypes[face] = face + shift
        corners[face] = (order + np.arange(3) * (1 if order < 3 else -1)) % 3
    return prototypes, corners


def route(whole, numbers):
    """The faces on sheets, as their tail, head and tip, each with the three corners that guide it."""
    rows, root = {}, None
    for start in np.flatnonzero(numbers >= 0):
        if start in rows:
            continue
        own = [3 * start, 3 * start + 1, 3 * start + 2]
        rows[start], root, queue = (own, root), own, [start]
        for face in queue:
            for side in range(3 * face, 3 * face + 3):
                for other in whole.beyond(side)[:1]:
                    if numbers[other // 3] == numbers[face] and other // 3 not in rows:
                        ours, theirs = (
                            [one - one % 3 + (one + step) % 3 for step in range(3)]
                            for one in (side, other)
                        )
                        same_way = whole.ends(other) == whole.ends(side)
                        rows[other // 3] = theirs, ours if same_way else [ours[1], ours[0], ours[2]]
                        queue.append(other // 3)
    return list(rows.values())


def read_sheets(streams, count, whole, is_prototype):
    """The sheets, each prototype's sheet or -1, and the (F, 3, 2) codes of the corners."""
    numbers, codes = np.full(len(is_prototype), -1), np.zeros((3 * len(is_prototype), 2), int)
    if count == 0:
        return [], numbers, codes.reshape(-1, 3, 2)
    sheets = np.array([streams.column(count) for _ in range(6)]).T
    numbers[is_prototype] = np.cumsum(streams.column(is_prototype.sum())) - 1
    rows, last, earlier = route(whole, numbers), {}, []
    for corner in (corner for corners, _ in rows for corner in corners):
        earlier.append(last.get(whole.vertex.flat[corner], -1))
        last[whole.vertex.flat[corner]] = corner
    contexts = 2 * (np.arange(len(earlier)) % 3) + (np.array(earlier) >= 0)
    kinds, residuals = streams.column(len(earlier), contexts), np.zeros((len(earlier), 2), int)
    for axis in range(2):
        residuals[kinds == 2, axis] = streams.column(sum(kinds == 2), contexts[kinds == 2])
    for row, (corners, guides) in enumerate(rows):
        tail, head, tip = codes[guides] if guides else np.zeros((3, 2), int)
        for role, corner in enumerate(corners):
            guess = (tail, codes[corners[0]] + head - tail, codes[corners[0]] + head - tip)[role]
            index = 3 * row + role
            codes[corner] = codes[earlier[index]] if kinds[index] == 1 else guess + residuals[index]
    return sheets, numbers, codes.reshape(-1, 3, 2)


def sheet_faces(sheet, first_vertex):
    columns, rows, mode_x, mode_y, size, _ = sheet
    for square in range(columns * rows):
        y, x = divmod(square, columns)
        for steps in ([(0, 0), (1, 0), (1, 1)], [(1, 1), (0, 1), (0, 0)]):
            xs, ys = (np.array(steps) + [x, y]).T
            places = np.stack([xs, ys, 0 * xs], 1) * 2 ** (size / 4)
            xs, ys = xs % (columns + (mode_x != 2)), ys % (rows + (mode_y != 2))
            yield places, first_vertex + ys * (columns + 1) + xs


def on_sheet(sheet, place):
    """The triangle and the weights of a place that is given in squares."""
    counts = sheet[:2]
    place = np.where(sheet[2:4] == 0, place.clip(0, counts), place % counts)
    square = np.minimum(place.astype(int), counts - 1)
    x, y = place - square
    weights = [1 - x, x - y, y] if y <= x else [x, y - x, 1 - y]
    return 2 * (square[1] * counts[0] + square[0]) + (y > x), weights


def read_surface(streams, header, vertices, faces, at_faces, at_weights):
    """The faces that hold kernels, the points there that the given ones show, and the turns back."""
    corners, vertex = welded(vertices, faces)
    whole = Surface(corners, vertex, [])
    prototypes, shown = read_instances(streams, header.get("copies", 0), len(faces))
    is_prototype = prototypes == np.arange(len(faces))
    sheets, numbers, codes = read_sheets(streams, header.get("sheets", 0), whole, is_prototype)
    kept = np.flatnonzero(is_prototype & (numbers < 0))
    carriers, starts = list(zip(corners[kept], vertex[kept], strict=True)), []
    for number, sheet in enumerate(sheets, 1):
        starts.append(len(carriers))
        carriers += sheet_faces(sheet, number << 32)
    rows, weights, turns = [], [], []
    for face, given in zip(at_faces, at_weights, strict=True):
        prototype, half_turn = prototypes[face], 1
        if (number := numbers[prototype]) < 0:
            row, there = np.searchsorted(kept, prototype), given[np.argsort(shown[face])]
            flat = np.array(whole.frames[prototype])[shown[face]]
        else:
            squares = codes[prototype][shown[face]] * sheets[number][:2] / 2 ** sheets[number][5]
            triangle, there = on_sheet(sheets[number], given @ squares)
            row, flat, half_turn = starts[number] + triangle, squares @ [1, 1j], (-1) ** triangle
        rows.append(row)
        weights.append(there)
        turns.append(half_turn * nearest_turn(flat, whole.frames[face]))
    return *map(np.array, zip(*carriers, strict=True)), np.array(rows), np.array(weights), turns


def sample(data, vertices, faces, at_faces, at_weights):
    version, header_size, payload_size = struct.unpack_from("<HII", data, 6)
    header = json.loads(zlib.decompress(data[24 : 24 + header_size], -15))
    streams = Streams(data[24 + header_size :][:payload_size])
    count, channels = header["kernels"], sum(width for _, width in header["channels"])
    corners, vertex, at_faces, at_weights, back = read_surface(
        streams, header, vertices, faces, at_faces, at_weights
    )
    scalars = channels - 2 * header.get("vectors", 0)
    seams, patches = (np.cumsum(streams.column(streams.number())).tolist() for _ in range(2))
    steps = streams.number()
    bases = np.stack([streams.column(len(patches) + 1) for _ in range(channels)], 1) / steps
    homes, levels = np.cumsum(streams.column(count)), streams.column(count)
    if version < 3:
        turns, aspects = (streams.column(count, levels) for _ in range(2))
    else:
        aspects = streams.column(count, levels)
        turns = streams.column(count, 2 * levels + np.minimum(4 * aspects // 2**levels, 8))
    sizes, sharpnesses = (streams.column(count, levels) for _ in range(2))
    residuals = [
        streams.column(count, 3 * own // 2 ** (levels + 1) - levels)
        for own in (sizes, sizes - aspects)
    ]
    colours = read_colours(
        streams,
        header,
        channels,
        streams.column(count, 3 * (2 * sizes - aspects) // 2 ** (levels + 1)),
    )

    surface, offset = Surface(corners, vertex, seams), 0j
    coverage, total = np.zeros((len(at_faces), 1)), np.zeros((len(at_faces), channels))
    for index, step in enumerate(0.5**levels):
        along = math.exp(sizes[index] * step)
        across = math.exp((sizes[index] - aspects[index]) * step)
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
        chart, rigid = surface.chart(
            face, [own / axis for own in placed], (reach * along, reach * across), version
        )
        for point in np.flatnonzero(np.isin(at_faces, list(chart))):
            place = at_weights[point] @ chart[at_faces[point]]
            heat = math.exp(-((place.real / along) ** 2) - (place.imag / across) ** 2)
            alpha = max(
                (1 / (1 + math.exp(sharpness * (0.3 - heat))) - low) / (high - low) - 0.03, 0
            )
            turn = back[point] @ linear_map(rigid[at_faces[point]], surface.frames[at_faces[point]])
            vectors = colours[index, scalars:].reshape(-1, 2) @ turn.T
            total[point] += alpha * np.r_[colours[index, :scalars], vectors.ravel()]
            coverage[point] += alpha
    rows = [patches.index(own) + 1 if own in patches else 0 for own in surface.patches()[at_faces]]
    values = np.clip(
        bases[rows] + total / np.maximum(coverage, 1), -1 * (np.arange(channels) >= scalars), 1
    )
    ranges = [
        header.get("ranges", {}).get(name, (0, 1))
        for name, width in header["channels"]
        for _ in range(width)
    ]
    low, high = np.transpose(ranges)
    return low + values * (high - low)
