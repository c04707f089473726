// A panel is a nearly flat piece of the surface that no seam crosses, seen along its first normal.
//
// A fragment needs to know only its panel, and not its triangle. So vertices are split only along
// the panels' borders, and the same panels are the islands of an expanded file's images.

import type { Decoded } from "../decoder/decoded.js";
import { CLAMPED } from "../decoder/instancing.js";
import type { Space } from "./space.js";

/** A face joins a panel if the cosine between their normals is at least this: 32 degrees. */
const LEAST_COSINE = 0.85;
/** With fewer faces, a panel cannot wind round to lie over itself. */
const FEWEST_OVERLAPPING = 8;
const MOST_PROBES = 96;
/** A frame is a panel's x axis and its offset, and then the same for y. */
export const FRAME = 8;

export interface Panels {
  count: number;
  /** The sheets come last, from this panel on. */
  firstSheet: number;
  /** For each carrier, its panel. */
  of: Int32Array;
  /** Panel p has the carriers from `starts[p]` to `starts[p + 1]` in `order`. */
  order: Int32Array;
  starts: number[];
  frames: Float64Array;
  /** The width and the height of each. */
  sizes: Float64Array;
  /** For each sheet, in bits 0 and 1: whether x and y repeat. */
  wraps: number[];
}

class Grower {
  readonly of: Int32Array;
  readonly order: Int32Array;
  readonly starts = [0];
  readonly frames: number[] = [];
  readonly sizes: number[] = [];
  /** For each side, the one across its edge, even where a seam parts them. */
  private across: Int32Array;
  private probes = new Int32Array(MOST_PROBES ** 2);
  private bounds = new Float64Array(4);

  constructor(
    private decoded: Decoded,
    private space: Space,
  ) {
    const { carriers, surface, instancing } = decoded;
    const { kept } = instancing;
    this.of = new Int32Array(carriers.faces).fill(-1);
    this.order = new Int32Array(carriers.faces);
    const rows = new Int32Array(surface.faces).fill(-1);
    for (let row = 0; row < kept.length; row++) rows[kept[row]] = row;
    this.across = new Int32Array(3 * kept.length);
    for (let side = 0; side < this.across.length; side++) {
      const other = surface.radial[3 * kept[Math.floor(side / 3)] + (side % 3)];
      this.across[side] = rows[Math.floor(other / 3)];
    }
  }

  /** Returns whether a face would put both sides of a seam into a panel. */
  private closesSeam(face: number, panel: number): boolean {
    const { radial } = this.decoded.carriers;
    for (let side = 3 * face; side < 3 * face + 3; side++) {
      if (radial[side] === side && this.across[side] >= 0 && this.of[this.across[side]] === panel)
        return true;
    }
    return false;
  }

  /** Take up to `most` faces around a seed, nearest first. Returns the end of them in `order`. */
  private spread(seed: number, most: number): number {
    const { of, order } = this;
    const { normals, areas } = this.space;
    const { radial } = this.decoded.carriers;
    const panel = this.starts.length - 1;
    const start = this.starts[panel];
    const [x, y, z] = normals.subarray(3 * seed, 3 * seed + 3);
    let end = start;
    order[end++] = seed;
    of[seed] = panel;
    for (let next = start; next < end; next++) {
      for (let side = 3 * order[next]; side < 3 * order[next] + 3; side++) {
        const face = Math.floor(radial[side] / 3);
        if (of[face] >= 0 || end - start >= most) continue;
        const cosine =
          x * normals[3 * face] + y * normals[3 * face + 1] + z * normals[3 * face + 2];
        if ((cosine < LEAST_COSINE && areas[face] > 0) || this.closesSeam(face, panel)) continue;
        of[face] = panel;
        order[end++] = face;
      }
    }
    return end;
  }

  /** Returns the area of the faces' bounding box along two axes, and leaves it in `bounds`. */
  private measure(start: number, end: number, axes: number[]): number {
    const { corners } = this.space;
    const [xx, xy, xz, yx, yy, yz] = axes;
    let left = Infinity;
    let right = -Infinity;
    let bottom = Infinity;
    let top = -Infinity;
    for (let next = start; next < end; next++) {
      for (let at = 9 * this.order[next], last = at + 9; at < last; at += 3) {
        const x = xx * corners[at] + xy * corners[at + 1] + xz * corners[at + 2];
        const y = yx * corners[at] + yy * corners[at + 1] + yz * corners[at + 2];
        if (x < left) left = x;
        if (x > right) right = x;
        if (y < bottom) bottom = y;
        if (y > top) top = y;
      }
    }
    this.bounds[0] = left;
    this.bounds[1] = bottom;
    this.bounds[2] = right - left;
    this.bounds[3] = top - bottom;
    return (right - left) * (top - bottom);
  }

  /** Returns the two axes in the seed's plane, along one of its sides, that give the least box. */
  private bestAxes(start: number, end: number): number[] {
    const seed = this.order[start];
    const { corners, normals, areas } = this.space;
    const [nx, ny, nz] = normals.subarray(3 * seed, 3 * seed + 3);
    let best = [1, 0, 0, 0, 1, 0];
    let least = Infinity;
    for (let side = 0; side < 3 && areas[seed] > 0; side++) {
      const tail = 9 * seed + 3 * side;
      const head = 9 * seed + 3 * ((side + 1) % 3);
      let x = corners[head] - corners[tail];
      let y = corners[head + 1] - corners[tail + 1];
      let z = corners[head + 2] - corners[tail + 2];
      const length = Math.sqrt(x * x + y * y + z * z);
      x /= length;
      y /= length;
      z /= length;
      const axes = [x, y, z, ny * z - nz * y, nz * x - nx * z, nx * y - ny * x];
      const area = this.measure(start, end, axes);
      if (area < least) [best, least] = [axes, area];
    }
    this.measure(start, end, best);
    if (this.bounds[2] >= this.bounds[3]) return best;
    // Lying panels pack better into rows.
    const turned = [...best.slice(3), ...best.slice(0, 3).map((part) => -part)];
    this.measure(start, end, turned);
    return turned;
  }

  /** Returns whether two faces cover one of a grid of probes, as on a screw's thread. */
  private overlaps(start: number, end: number, axes: number[]): boolean {
    const { corners } = this.space;
    const [left, bottom, width, height] = this.bounds;
    const [xx, xy, xz, yx, yy, yz] = axes;
    const count = Math.min(Math.ceil(3 * Math.sqrt(end - start)), MOST_PROBES);
    const probes = this.probes.fill(0, 0, count * count);
    const xAt = (at: number) =>
      ((xx * corners[at] + xy * corners[at + 1] + xz * corners[at + 2] - left) * count) / width -
      0.47;
    const yAt = (at: number) =>
      ((yx * corners[at] + yy * corners[at + 1] + yz * corners[at + 2] - bottom) * count) / height -
      0.53;
    for (let next = start; next < end; next++) {
      const at = 9 * this.order[next];
      const ax = xAt(at);
      const ay = yAt(at);
      const bx = xAt(at + 3);
      const by = yAt(at + 3);
      const cx = xAt(at + 6);
      const cy = yAt(at + 6);
      for (let y = Math.ceil(Math.min(ay, by, cy)); y <= Math.max(ay, by, cy); y++) {
        for (let x = Math.ceil(Math.min(ax, bx, cx)); x <= Math.max(ax, bx, cx); x++) {
          const isInside =
            (bx - ax) * (y - ay) - (by - ay) * (x - ax) > 1e-9 &&
            (cx - bx) * (y - by) - (cy - by) * (x - bx) > 1e-9 &&
            (ax - cx) * (y - cy) - (ay - cy) * (x - cx) > 1e-9;
          if (isInside && probes[y * count + x]++) return true;
        }
      }
    }
    return false;
  }

  grow(seed: number) {
    const start = this.starts[this.starts.length - 1];
    let end = this.spread(seed, Infinity);
    let axes = this.bestAxes(start, end);
    while (end - start >= FEWEST_OVERLAPPING && this.overlaps(start, end, axes)) {
      for (let next = start; next < end; next++) this.of[this.order[next]] = -1;
      end = this.spread(seed, (end - start) >> 1);
      axes = this.bestAxes(start, end);
    }
    const [left, bottom, width, height] = this.bounds;
    this.frames.push(axes[0], axes[1], axes[2], -left, axes[3], axes[4], axes[5], -bottom);
    this.sizes.push(width, height);
    this.starts.push(end);
  }
}

export function panelsOf(decoded: Decoded, space: Space): Panels {
  const { plainCarriers, sheets } = decoded.instancing;
  const grower = new Grower(decoded, space);
  const { of, order, starts, frames, sizes } = grower;
  // Large faces seed first, so that flat ground is seen from the front.
  for (const least of [2 / plainCarriers, 0, -1]) {
    for (let face = 0; face < plainCarriers; face++)
      if (of[face] < 0 && space.areas[face] > least) grower.grow(face);
  }
  const firstSheet = starts.length - 1;
  for (const { columns, rows, side, first } of sheets) {
    const end = first + 2 * columns * rows;
    for (let face = first; face < end; face++) order[face] = face;
    of.fill(starts.length - 1, first, end);
    starts.push(end);
    frames.push(1, 0, 0, 0, 0, 1, 0, 0);
    sizes.push(columns * side, rows * side);
  }
  return {
    count: starts.length - 1,
    firstSheet,
    of,
    order,
    starts,
    frames: Float64Array.from(frames),
    sizes: Float64Array.from(sizes),
    wraps: sheets.map(
      ({ modes }) => Number(modes[0] !== CLAMPED) + 2 * Number(modes[1] !== CLAMPED),
    ),
  };
}

/** Returns the panel that a face of the mesh shows. */
export function panelShown({ instancing }: Decoded, panels: Panels, face: number): number {
  const carrier = instancing.shown[face];
  return carrier < 0 ? panels.firstSheet + ~carrier : panels.of[carrier];
}
