// Each panel has a grid of cells. A crowded cell is split again, and each part has a list of records.

import { clamp, grouped, grown } from "../decoder/arrays.js";
import type { Decoded } from "../decoder/decoded.js";
import { within } from "../decoder/errors.js";
import { FRAME, type Panels } from "./panels.js";
import type { Space } from "./space.js";

/** A cell's side, in mean distances between kernels. */
const CELL_SIZE = 0.85;
/** A cell is split until each part holds about this many sources. */
const SOURCES_A_PART = 0.6;
const MOST_PARTS_ALONG = 64;
const MOST_CELLS_ALONG = 4096;
/** A clip's corners are rounded to this many steps across their panel. */
export const CLIP_STEPS = 65535;
/** In those steps: how far past a panel's border a clip goes on, and a face is listed. */
export const CLIP_SLACK = 2;
const MAX_LISTS = 2 ** 26;
const MAX_ENTRIES = 2 ** 27;

export class Cells {
  /** The panels' frames, in cells. */
  readonly frames: Float64Array;
  readonly columns: Int32Array;
  readonly rows: Int32Array;
  /** For each panel, the number of its first cell; and last the count of all. */
  readonly firsts: Int32Array;
  /** For each cell, into how many parts it is split along each axis. */
  readonly splits: Uint8Array;
  /** For each cell, the number of its first part's list; and last the count of all. */
  readonly firstLists: Int32Array;
  /** After `finish`, list i holds the records from `starts[i]` to `starts[i + 1]` in `entries`. */
  starts: Int32Array = new Int32Array();
  entries: Int32Array = new Int32Array();
  /** For each carrier, the x and y of its three corners in its panel's cells. */
  readonly corners: Float64Array;
  private lastRecords: Int32Array;
  private lists = new Int32Array(1 << 16);
  private records = new Int32Array(1 << 16);
  /** Of the entries so far. */
  count = 0;

  constructor(
    decoded: Decoded,
    space: Space,
    private panels: Panels,
  ) {
    const area = space.areas.reduce((sum, own) => sum + own, 0);
    within(area, 1e-300, Infinity, "the prototypes' area");
    const side = CELL_SIZE * Math.sqrt(area / Math.max(decoded.kernels.count, 1));
    this.frames = panels.frames.slice();
    this.columns = new Int32Array(panels.count);
    this.rows = new Int32Array(panels.count);
    this.firsts = new Int32Array(panels.count + 1);
    for (let panel = 0; panel < panels.count; panel++) {
      for (let axis = 0; axis < 2; axis++) {
        const length = panels.sizes[2 * panel + axis];
        const count = clamp(Math.ceil(length / side), 1, MOST_CELLS_ALONG);
        // A sheet's cells must end where it repeats.
        const scale =
          panel >= panels.firstSheet ? count / length : Math.min(1 / side, count / length);
        for (let i = 0; i < 4; i++) this.frames[FRAME * panel + 4 * axis + i] *= scale;
        (axis ? this.rows : this.columns)[panel] = count;
      }
      const end = this.firsts[panel] + this.columns[panel] * this.rows[panel];
      this.firsts[panel + 1] = within(end, 0, MAX_LISTS, "the count of cells");
    }
    this.corners = new Float64Array(2 * (space.corners.length / 3));
    const { corners } = space;
    for (let corner = 0, at = 0; at < corners.length; corner++, at += 3) {
      const panel = panels.of[Math.floor(corner / 3)];
      for (let axis = 0; axis < 2; axis++)
        this.corners[2 * corner + axis] = this.along(
          panel,
          axis,
          corners[at],
          corners[at + 1],
          corners[at + 2],
        );
    }

    const sources = this.countSources(decoded);
    this.splits = new Uint8Array(sources.length);
    this.firstLists = new Int32Array(sources.length + 1);
    for (let cell = 0; cell < sources.length; cell++) {
      const split = clamp(
        Math.floor(Math.sqrt(sources[cell] / SOURCES_A_PART)),
        1,
        MOST_PARTS_ALONG,
      );
      this.splits[cell] = split;
      this.firstLists[cell + 1] = this.firstLists[cell] + split * split;
    }
    this.lastRecords = new Int32Array(this.firstLists[sources.length]).fill(-1);
  }

  /** Returns a place's x or y in a panel's cells. */
  along(panel: number, axis: number, x: number, y: number, z: number): number {
    const { frames } = this;
    const at = FRAME * panel + 4 * axis;
    return frames[at] * x + frames[at + 1] * y + frames[at + 2] * z + frames[at + 3];
  }

  cellAt(panel: number, x: number, y: number): number {
    const columns = this.columns[panel];
    const row = clamp(Math.floor(y), 0, this.rows[panel] - 1);
    return this.firsts[panel] + row * columns + clamp(Math.floor(x), 0, columns - 1);
  }

  listAt(panel: number, x: number, y: number): number {
    const inX = clamp(x, 0, this.columns[panel] - 1e-6);
    const inY = clamp(y, 0, this.rows[panel] - 1e-6);
    const cell = this.firsts[panel] + (inY | 0) * this.columns[panel] + (inX | 0);
    const split = this.splits[cell];
    if (split === 1) return this.firstLists[cell];
    return this.firstLists[cell] + (((inY % 1) * split) | 0) * split + (((inX % 1) * split) | 0);
  }

  /** Returns about how many kernels have their source in each cell. */
  private countSources({ kernels, carriers }: Decoded): Int32Array {
    const sources = new Int32Array(this.firsts[this.panels.count]);
    const own = carriers.corners;
    for (let kernel = 0; kernel < kernels.count; kernel++) {
      const at = 6 * kernels.homes[kernel];
      const [ax, ay] = [own[at + 2] - own[at], own[at + 3] - own[at + 1]];
      const [bx, by] = [own[at + 4] - own[at], own[at + 5] - own[at + 1]];
      // The offset is along the kernel's axes, whose angle counts from the face's first side.
      const angle = kernels.angles[kernel] + Math.atan2(ay, ax);
      const [along, across] = [kernels.offsets[0][kernel], kernels.offsets[1][kernel]];
      const x = along * Math.cos(angle) - across * Math.sin(angle);
      const y = along * Math.sin(angle) + across * Math.cos(angle);
      const doubled = ax * by - ay * bx || Infinity;
      const second = 1 / 3 + (x * by - y * bx) / doubled;
      const third = 1 / 3 + (y * ax - x * ay) / doubled;
      const place = (axis: number) =>
        (1 - second - third) * this.corners[at + axis] +
        second * this.corners[at + 2 + axis] +
        third * this.corners[at + 4 + axis];
      sources[this.cellAt(this.panels.of[kernels.homes[kernel]], place(0), place(1))]++;
    }
    return sources;
  }

  private enter(list: number, record: number) {
    if (this.lastRecords[list] === record) return;
    this.lastRecords[list] = record;
    if (this.count === this.lists.length) {
      within(this.count, 0, MAX_ENTRIES, "the length of the lists");
      this.lists = grown(this.lists, this.count + 1);
      this.records = grown(this.records, this.count + 1);
    }
    this.lists[this.count] = list;
    this.records[this.count++] = record;
  }

  /**
   * List a record wherever its ellipse meets a carrier.
   *
   * The kernel's u and v at the carrier's corners are in `uvs`, from `from` on. It reaches to where
   * the sum of their squares is `reach`.
   */
  add(record: number, carrier: number, uvs: Float64Array, from: number, reach: number) {
    const { corners, splits, firstLists } = this;
    const panel = this.panels.of[carrier];
    const at = 6 * carrier;
    const x0 = corners[at];
    const y0 = corners[at + 1];
    const ax = corners[at + 2] - x0;
    const ay = corners[at + 3] - y0;
    const bx = corners[at + 4] - x0;
    const by = corners[at + 5] - y0;
    const doubled = ax * by - ay * bx;
    if (!(Math.abs(doubled) > 1e-14)) return;
    // These are the slopes of u and v along x and y.
    const toSecondU = (uvs[from + 2] - uvs[from]) / doubled;
    const toThirdU = (uvs[from + 4] - uvs[from]) / doubled;
    const toSecondV = (uvs[from + 3] - uvs[from + 1]) / doubled;
    const toThirdV = (uvs[from + 5] - uvs[from + 1]) / doubled;
    const ux = toSecondU * by - toThirdU * ay;
    const uy = toThirdU * ax - toSecondU * bx;
    const vx = toSecondV * by - toThirdV * ay;
    const vy = toThirdV * ax - toSecondV * bx;
    const u0 = uvs[from] - ux * x0 - uy * y0;
    const v0 = uvs[from + 1] - vx * x0 - vy * y0;

    // A point on a face's side must find the face's records, whichever way it was rounded.
    const slack = ((CLIP_SLACK + 1) * Math.max(this.columns[panel], this.rows[panel])) / CLIP_STEPS;
    let left = x0 + Math.min(0, ax, bx) - slack;
    let right = x0 + Math.max(0, ax, bx) + slack;
    let bottom = y0 + Math.min(0, ay, by) - slack;
    let top = y0 + Math.max(0, ay, by) + slack;
    const determinant = ux * vy - uy * vx;
    if (Math.abs(determinant) > 1e-12) {
      const centreX = (uy * v0 - vy * u0) / determinant;
      const centreY = (vx * u0 - ux * v0) / determinant;
      const halfWidth = Math.sqrt(reach * (uy * uy + vy * vy)) / Math.abs(determinant);
      const halfHeight = Math.sqrt(reach * (ux * ux + vx * vx)) / Math.abs(determinant);
      left = Math.max(left, centreX - halfWidth);
      right = Math.min(right, centreX + halfWidth);
      bottom = Math.max(bottom, centreY - halfHeight);
      top = Math.min(top, centreY + halfHeight);
    }
    const columns = this.columns[panel];
    right = Math.min(right, columns - 1e-6);
    top = Math.min(top, this.rows[panel] - 1e-6);
    // Half of how much u and v change over a cell.
    const spanU = (Math.abs(ux) + Math.abs(uy)) / 2;
    const spanV = (Math.abs(vx) + Math.abs(vy)) / 2;
    // The same of the three barycentrics.
    const spanFirst = (Math.abs(by - ay) + Math.abs(bx - ax)) / (2 * Math.abs(doubled));
    const spanSecond = (Math.abs(bx) + Math.abs(by)) / (2 * Math.abs(doubled));
    const spanThird = (Math.abs(ax) + Math.abs(ay)) / (2 * Math.abs(doubled));
    for (let row = Math.max(bottom, 0) | 0; row <= top; row++) {
      for (let column = Math.max(left, 0) | 0; column <= right; column++) {
        const cell = this.firsts[panel] + row * columns + column;
        const split = splits[cell];
        const lastUp = Math.min((top - row) * split, split - 1);
        const lastAcross = Math.min((right - column) * split, split - 1);
        for (let up = Math.max((bottom - row) * split, 0) | 0; up <= lastUp; up++) {
          for (
            let across = Math.max((left - column) * split, 0) | 0;
            across <= lastAcross;
            across++
          ) {
            const x = column + (across + 0.5) / split;
            const y = row + (up + 0.5) / split;
            const second = ((x - x0) * by - (y - y0) * bx) / doubled;
            const third = ((y - y0) * ax - (x - x0) * ay) / doubled;
            const side = 1 / split + 2 * slack;
            const isBeside =
              second < -spanSecond * side ||
              third < -spanThird * side ||
              second + third > 1 + spanFirst * side;
            if (isBeside) continue;
            const u = Math.max(Math.abs(ux * x + uy * y + u0) - spanU / split, 0);
            const v = Math.max(Math.abs(vx * x + vy * y + v0) - spanV / split, 0);
            if (u * u + v * v < reach) this.enter(firstLists[cell] + up * split + across, record);
          }
        }
      }
    }
  }

  finish() {
    const { order, starts } = grouped(this.lists, this.count, this.lastRecords.length);
    for (let entry = 0; entry < order.length; entry++) order[entry] = this.records[order[entry]];
    this.entries = order;
    this.starts = starts;
    this.lists = this.records = new Int32Array();
  }
}
