// A mesh's intrinsic geometry, on a surface of area 1. Side 3f + i runs from corner i to the next.

import type { Triangles } from "./container.js";
import { ensure, within } from "./errors.js";

const WELD_DISTANCE = 1e-6;

export interface Surface {
  faces: number;
  /** The (x, y) of each corner in its face's plane, anticlockwise. */
  corners: Float64Array;
  /** Each corner's vertex, with coincident ones joined. */
  welded: Int32Array;
  /** The next side of each side's edge. */
  radial: Int32Array;
}

export const following = (side: number) => (side % 3 === 2 ? side - 2 : side + 1);

export function areaOf({ corners }: Pick<Surface, "corners">, face: number): number {
  const at = 6 * face;
  const [x, y] = [corners[at], corners[at + 1]];
  return (
    ((corners[at + 2] - x) * (corners[at + 5] - y) -
      (corners[at + 3] - y) * (corners[at + 4] - x)) /
    2
  );
}

export function sideLength({ corners }: Pick<Surface, "corners">, side: number): number {
  const head = 2 * following(side);
  return Math.sqrt(
    (corners[head] - corners[2 * side]) ** 2 + (corners[head + 1] - corners[2 * side + 1]) ** 2,
  );
}

class Groups {
  private parents: Int32Array;

  constructor(count: number) {
    this.parents = new Int32Array(count).map((_, node) => node);
  }

  root(start: number): number {
    const parents = this.parents;
    let node = start;
    while (parents[node] !== node) node = parents[node] = parents[parents[node]];
    return node;
  }

  join(first: number, second: number) {
    this.parents[this.root(first)] = this.root(second);
  }

  /** The group of each of these nodes, counted by first use. */
  numbered(count: number, nodeOf: (index: number) => number): Int32Array {
    const numbers = new Int32Array(this.parents.length).fill(-1);
    let used = 0;
    return new Int32Array(count).map((_, index) => {
      const root = this.root(nodeOf(index));
      if (numbers[root] < 0) numbers[root] = used++;
      return numbers[root];
    });
  }
}

function weld({ positions, indices }: Triangles, distance: number): Int32Array {
  const count = positions.length / 3;
  const isUsed = new Uint8Array(count);
  for (let i = 0; i < indices.length; i++) isUsed[indices[i]] = 1;
  // Along a direction that no mesh is aligned with, close points are neighbours.
  const keys = new Float64Array(count).map(
    (_, i) =>
      0.6131 * positions[3 * i] + 0.5347 * positions[3 * i + 1] + 0.5815 * positions[3 * i + 2],
  );
  const order = new Int32Array(count)
    .map((_, i) => i)
    .filter((i) => isUsed[i])
    .sort((a, b) => keys[a] - keys[b]);
  const groups = new Groups(count);
  const distinct: number[] = [];
  for (const vertex of order) {
    let squared = 1;
    for (
      let i = distinct.length - 1;
      i >= 0 && squared > 0 && keys[vertex] - keys[distinct[i]] <= distance;
      i--
    ) {
      squared = 0;
      for (let axis = 0; axis < 3; axis++)
        squared += (positions[3 * vertex + axis] - positions[3 * distinct[i] + axis]) ** 2;
      if (squared <= distance * distance) groups.join(vertex, distinct[i]);
    }
    if (squared > 0) distinct.push(vertex);
  }
  return groups.numbered(indices.length, (corner) => indices[corner]);
}

export function radialCycles(welded: Int32Array, seams: Iterable<number> = []): Int32Array {
  const radial = new Int32Array(welded.length).map((_, side) => side);
  const isCut = new Uint8Array(welded.length);
  for (const side of seams) isCut[side] = 1;
  const vertices = welded.reduce((most, vertex) => Math.max(most, vertex), 0) + 1;
  // The sides of each lower vertex, as a rising list.
  const firsts = new Int32Array(vertices).fill(-1);
  const next = new Int32Array(welded.length);
  for (let side = welded.length - 1; side >= 0; side--) {
    const tail = welded[side];
    const head = welded[following(side)];
    const tip = welded[following(following(side))];
    if (isCut[side] || tail === head || tip === tail || tip === head) continue;
    next[side] = firsts[Math.min(tail, head)];
    firsts[Math.min(tail, head)] = side;
  }
  const owners = new Int32Array(vertices).fill(-1);
  const lasts = new Int32Array(vertices);
  for (let lower = 0; lower < vertices; lower++) {
    for (let side = firsts[lower]; side >= 0; side = next[side]) {
      const upper = Math.max(welded[side], welded[following(side)]);
      if (owners[upper] === lower) {
        radial[side] = radial[lasts[upper]];
        radial[lasts[upper]] = side;
      }
      owners[upper] = lower;
      lasts[upper] = side;
    }
  }
  return radial;
}

export function patchesOf({ faces, radial }: Surface): Int32Array {
  const groups = new Groups(faces);
  radial.forEach((other, side) => {
    if (other > side) groups.join(Math.floor(side / 3), Math.floor(other / 3));
  });
  return groups.numbered(faces, (face) => face);
}

/** Its `scale` is the square root of the mesh's area. */
export function surfaceOf(mesh: Triangles): Surface & { scale: number } {
  const { positions, indices } = mesh;
  const faces = indices.length / 3;
  const corners = new Float64Array(6 * faces);
  let area = 0;
  for (let i = 0; i < indices.length; i++)
    within(indices[i], 0, positions.length / 3 - 1, "a vertex");
  for (let face = 0; face < faces; face++) {
    const a = 3 * indices[3 * face];
    const b = 3 * indices[3 * face + 1];
    const c = 3 * indices[3 * face + 2];
    const ux = positions[b] - positions[a];
    const uy = positions[b + 1] - positions[a + 1];
    const uz = positions[b + 2] - positions[a + 2];
    const vx = positions[c] - positions[a];
    const vy = positions[c + 1] - positions[a + 1];
    const vz = positions[c + 2] - positions[a + 2];
    const doubled = Math.sqrt(
      (uy * vz - uz * vy) ** 2 + (uz * vx - ux * vz) ** 2 + (ux * vy - uy * vx) ** 2,
    );
    const base = Math.sqrt(ux * ux + uy * uy + uz * uz);
    corners[6 * face + 2] = base;
    corners[6 * face + 4] =
      base > 0 ? (ux * vx + uy * vy + uz * vz) / base : Math.hypot(vx, vy, vz);
    corners[6 * face + 5] = base > 0 ? doubled / base : 0;
    area += doubled / 2;
  }
  ensure(area > 0 && Number.isFinite(area), "the mesh has no area");
  const scale = Math.sqrt(area);
  const welded = weld(mesh, WELD_DISTANCE * scale);
  return {
    faces,
    scale,
    corners: corners.map((value) => value / scale),
    welded,
    radial: radialCycles(welded),
  };
}
