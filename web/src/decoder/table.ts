// The footprint table: for each cell, the kernels that reach it.

import { grown } from "./arrays.js";
import { Chart, PLACEMENT } from "./charts.js";
import { within } from "./errors.js";
import type { Kernels } from "./kernels.js";
import { CUTOFF, reachOf, step } from "./profile.js";
import type { Region } from "./regions.js";
import { areaOf, type Surface } from "./surface.js";

/** A footprint is a row of this many numbers, with the columns below. */
export const FOOTPRINT = 8;
const U_PER_X = 0;
const U_PER_Y = 1;
const U_CONSTANT = 2;
const SHARPNESS = 3;
const V_PER_X = 4;
const V_PER_Y = 5;
const V_CONSTANT = 6;
const GAIN = 7;
const MAX_ENTRIES = 2 ** 27;

export interface Layout {
  regions: Region[];
  regionOf: Int32Array;
  lists: number;
}

export class Table {
  count = 0;
  footprints = new Float64Array(FOOTPRINT);
  /** Each footprint's values, with its vectors along its region's axes. */
  values = new Float32Array();
  /** List i holds the footprints from `starts[i]` to `starts[i + 1]` in `entries`. */
  starts: Int32Array;
  entries: Int32Array;
  /** For each footprint: its reach, and the step at no heat. */
  private limits = new Float64Array();
  private pairs = new Int32Array();
  private pairCount = 0;

  constructor(
    private surface: Surface,
    private layout: Layout,
    kernels: Kernels,
    readonly width: number,
    private scalars: number,
    version: number,
  ) {
    const chart = new Chart(surface, kernels, version);
    for (let kernel = 0; kernel < kernels.count; kernel++) {
      const sharpness = kernels.sharpness[kernel];
      const reach = reachOf(sharpness);
      const low = step(sharpness, 0);
      const gain = 1 / (step(sharpness, 1) - low);
      chart.unfold(kernel, reach);
      const room = this.count + chart.count;
      this.footprints = grown(this.footprints, FOOTPRINT * room);
      this.values = grown(this.values, width * room);
      this.limits = grown(this.limits, 2 * room);
      for (let visit = 0; visit < chart.count; visit++) {
        if (!this.map(chart, visit, kernels, kernel) || !this.list(chart.faces[visit], reach))
          continue;
        this.footprints[FOOTPRINT * this.count + SHARPNESS] = sharpness;
        this.footprints[FOOTPRINT * this.count + GAIN] = gain;
        this.limits[2 * this.count] = reach;
        this.limits[2 * this.count + 1] = low;
        this.carry(chart, visit, kernels.values, kernel);
        this.count++;
      }
    }
    const { pairs, pairCount } = this;
    const starts = new Int32Array(layout.lists + 2);
    for (let i = 0; i < pairCount; i++) starts[pairs[2 * i] + 2]++;
    for (let i = 2; i < starts.length; i++) starts[i] += starts[i - 1];
    this.entries = new Int32Array(pairCount);
    for (let i = 0; i < pairCount; i++) this.entries[starts[pairs[2 * i] + 1]++] = pairs[2 * i + 1];
    this.starts = starts.subarray(0, -1);
    this.pairs = new Int32Array();
  }

  /** Write the next footprint's u and v, unless its face has no area. */
  private map({ faces, points }: Chart, visit: number, kernels: Kernels, kernel: number): boolean {
    const { corners } = this.surface;
    const at = 6 * faces[visit];
    const doubled = 2 * areaOf(this.surface, faces[visit]);
    for (let axis = 0; axis < 2; axis++) {
      const length = axis ? kernels.across[kernel] : kernels.along[kernel];
      const first = points[6 * visit + axis] / length;
      const toSecond = points[6 * visit + 2 + axis] / length - first;
      const toThird = points[6 * visit + 4 + axis] / length - first;
      const perX =
        (toSecond * (corners[at + 5] - corners[at + 1]) -
          toThird * (corners[at + 3] - corners[at + 1])) /
        doubled;
      const perY =
        (toThird * (corners[at + 2] - corners[at]) - toSecond * (corners[at + 4] - corners[at])) /
        doubled;
      const row = FOOTPRINT * this.count + 4 * axis;
      this.footprints[row] = perX;
      this.footprints[row + 1] = perY;
      this.footprints[row + 2] = first - perX * corners[at] - perY * corners[at + 1];
    }
    return doubled > 1e-24;
  }

  private carry({ placements }: Chart, visit: number, values: Float32Array, kernel: number) {
    const { width } = this;
    const cos = placements[PLACEMENT * visit + 2];
    const sin = placements[PLACEMENT * visit + 3];
    for (let i = 0; i < this.scalars; i++)
      this.values[width * this.count + i] = values[width * kernel + i];
    for (let i = this.scalars; i < width; i += 2) {
      const along = values[width * kernel + i];
      const across = values[width * kernel + i + 1];
      this.values[width * this.count + i] = cos * along + sin * across;
      this.values[width * this.count + i + 1] =
        (cos * across - sin * along) * placements[PLACEMENT * visit + 4];
    }
  }

  /** Enter the next footprint in the cells that its ellipse meets, row by row. Whether it met any. */
  private list(carrier: number, reach: number): boolean {
    const region = this.layout.regions[this.layout.regionOf[carrier]];
    const { columns, rows, perSquare } = region;
    const at = FOOTPRINT * this.count;
    const { footprints } = this;
    const square = (carrier - region.carrier) >> 1;
    const firstColumn = perSquare && (square * perSquare) % columns;
    const firstRow = perSquare && Math.floor((square * perSquare) / columns) * perSquare;
    // From here on, x and y count cells from the first.
    const ux = (footprints[at + U_PER_X] * region.width) / columns;
    const uy = (footprints[at + U_PER_Y] * region.height) / rows;
    const vx = (footprints[at + V_PER_X] * region.width) / columns;
    const vy = (footprints[at + V_PER_Y] * region.height) / rows;
    const u = footprints[at + U_CONSTANT] + ux * firstColumn + uy * firstRow;
    const v = footprints[at + V_CONSTANT] + vx * firstColumn + vy * firstRow;
    // A small ridge keeps the ellipse finite where a chart has collapsed to a line.
    const ridge =
      1e-6 / (columns * columns + rows * rows) + 1e-12 * (ux * ux + vx * vx + uy * uy + vy * vy);
    const xx = ux * ux + vx * vx + ridge;
    const xy = ux * uy + vx * vy;
    const yy = uy * uy + vy * vy + ridge;
    const determinant = xx * yy - xy * xy;
    const centreX = (xy * (u * uy + v * vy) - yy * (u * ux + v * vx)) / determinant;
    const centreY = (xy * (u * ux + v * vx) - xx * (u * uy + v * vy)) / determinant;
    const level =
      reach + 1e-4 - u * (u + ux * centreX + uy * centreY) - v * (v + vx * centreX + vy * centreY);
    const halfHeight = Math.sqrt((level * xx) / determinant);
    const tip = -xy * Math.sqrt(level / determinant / yy);
    const apex = (region.apex / region.width) * columns;
    const before = this.pairCount;
    const top = Math.min(centreY + halfHeight, (perSquare || rows) - 0.5);
    for (let row = Math.max(Math.floor(centreY - halfHeight), 0); row <= top; row++) {
      const toLeft = Math.min(Math.max(-tip, row - centreY), row + 1 - centreY);
      const toRight = Math.min(Math.max(tip, row - centreY), row + 1 - centreY);
      const inset = perSquare ? 0 : row / rows;
      const left = Math.max(
        centreX -
          (Math.sqrt(Math.max(xx * level - determinant * toLeft * toLeft, 0)) + xy * toLeft) / xx,
        inset * apex,
        0,
      );
      const right = Math.min(
        centreX +
          (Math.sqrt(Math.max(xx * level - determinant * toRight * toRight, 0)) - xy * toRight) /
            xx,
        perSquare || columns - inset * (columns - apex),
      );
      if (!(left <= right)) continue;
      const last = Math.min(Math.floor(right), (perSquare || columns) - 1);
      this.pairs = grown(
        this.pairs,
        2 * within(this.pairCount + columns, 0, MAX_ENTRIES, "the length of the lists"),
      );
      for (let column = Math.floor(left); column <= last; column++) {
        const cell = (firstRow + row) * columns + firstColumn + column;
        this.pairs[2 * this.pairCount] =
          region.firstList + (perSquare ? 2 * cell + ((carrier - region.carrier) & 1) : cell);
        this.pairs[2 * this.pairCount++ + 1] = this.count;
      }
    }
    return this.pairCount > before;
  }

  /** The values at a point, less their base. */
  blend(list: number, x: number, y: number, result: Float64Array) {
    const { footprints, values, limits, width, entries } = this;
    let coverage = 0;
    for (let i = 0; i < width; i++) result[i] = 0;
    for (let entry = this.starts[list], end = this.starts[list + 1]; entry < end; entry++) {
      const footprint = entries[entry];
      const at = FOOTPRINT * footprint;
      const u =
        footprints[at + U_PER_X] * x + footprints[at + U_PER_Y] * y + footprints[at + U_CONSTANT];
      const v =
        footprints[at + V_PER_X] * x + footprints[at + V_PER_Y] * y + footprints[at + V_CONSTANT];
      if (u * u + v * v >= limits[2 * footprint]) continue;
      const alpha =
        (step(footprints[at + SHARPNESS], Math.exp(-u * u - v * v)) - limits[2 * footprint + 1]) *
          footprints[at + GAIN] -
        CUTOFF;
      coverage += alpha;
      for (let i = 0; i < width; i++) result[i] += alpha * values[width * footprint + i];
    }
    if (coverage > 1) for (let i = 0; i < width; i++) result[i] /= coverage;
  }
}
