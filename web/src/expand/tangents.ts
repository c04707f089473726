// The tangent frames in which the normal maps are written and read.

type Vector = [number, number, number];

const cross = ([x, y, z]: Vector, [u, v, w]: Vector): Vector => [
  y * w - z * v,
  z * u - x * w,
  x * v - y * u,
];
const dot = ([x, y, z]: Vector, [u, v, w]: Vector) => x * u + y * v + z * w;

/** Returns `one` x `a` + `other` x `b`. */
const mixed = (one: Vector, a: number, other: Vector, b: number): Vector => [
  one[0] * a + other[0] * b,
  one[1] * a + other[1] * b,
  one[2] * a + other[2] * b,
];

function unit(vector: Vector): Vector {
  const length = Math.sqrt(dot(vector, vector));
  return mixed(vector, length > 0 ? 1 / length : 0, vector, 0);
}

const vectorAt = (values: ArrayLike<number>, row: number): Vector => [
  values[3 * row],
  values[3 * row + 1],
  values[3 * row + 2],
];

/**
 * Returns the directions in a triangle along which an image's x and y grow, made square to each other.
 *
 * `corners` are the triangle's three rows of `positions`, and `flat` has their x and y in the image.
 */
export function axesOf(positions: ArrayLike<number>, corners: number[], flat: number[]) {
  const origin = vectorAt(positions, corners[0]);
  const first = mixed(vectorAt(positions, corners[1]), 1, origin, -1);
  const second = mixed(vectorAt(positions, corners[2]), 1, origin, -1);
  const [ax, ay, bx, by] = [
    flat[2] - flat[0],
    flat[3] - flat[1],
    flat[4] - flat[0],
    flat[5] - flat[1],
  ];
  const turn = ax * by - ay * bx < 0 ? -1 : 1;
  const alongX = mixed(first, turn * by, second, -turn * ay);
  const alongY = mixed(first, -turn * bx, second, turn * ax);
  const up = unit(cross(alongX, alongY));
  // This is the rotation nearest to the map, which the live shader takes too.
  const x = unit(mixed(alongX, 1, cross(alongY, up), 1));
  return { x, y: cross(up, x), up };
}

/** Returns glTF's TANGENT for vertices that have `flat` places in an image, four numbers to each. */
export function tangentsOf(
  positions: Float32Array,
  normals: Float32Array,
  { rows, indices, places }: { rows: Uint32Array; indices: Uint32Array; places: Float32Array },
): Float32Array {
  const tangents = new Float32Array(4 * rows.length);
  for (let corner = 0; corner < indices.length; corner += 3) {
    const own = [indices[corner], indices[corner + 1], indices[corner + 2]];
    const [a, b, c] = own;
    const flat = [
      places[4 * a],
      places[4 * a + 1],
      places[4 * b],
      places[4 * b + 1],
      places[4 * c],
      places[4 * c + 1],
    ];
    const { x, up } = axesOf(positions, [rows[a], rows[b], rows[c]], flat);
    for (const vertex of own) {
      for (let i = 0; i < 3; i++) tangents[4 * vertex + i] += x[i];
      tangents[4 * vertex + 3] += dot(up, vectorAt(normals, rows[vertex]));
    }
  }
  for (let vertex = 0, at = 0; vertex < rows.length; vertex++, at += 4) {
    const normal = unit(vectorAt(normals, rows[vertex]));
    const sum: Vector = [tangents[at], tangents[at + 1], tangents[at + 2]];
    const tangent = unit(mixed(sum, 1, normal, -dot(sum, normal)));
    tangents.set(dot(tangent, tangent) > 0.5 ? tangent : [1, 0, 0], at);
    // glTF's bitangent points up the image, against its rows.
    tangents[at + 3] = tangents[at + 3] < 0 ? 1 : -1;
  }
  return tangents;
}
