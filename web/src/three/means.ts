// Mean values for pixels that have outgrown a cell: each panel's cells, halved again and again.

import { clamp } from "../decoder/arrays.js";
import { toLinear } from "../tables/colour.js";
import type { Tables } from "../tables/tables.js";

const SAMPLES_A_PART = 3;
// The steps of a sequence that covers a square evenly, and lines up with no direction.
const STEP_X = 0.7548776662;
const STEP_Y = 0.569840291;
const COLOUR_STEPS = 1023;

const halved = (count: number) => (count + 1) >> 1;

export function pyramidSize(columns: number, rows: number): number {
  return columns * rows + (columns * rows > 1 ? pyramidSize(halved(columns), halved(rows)) : 0);
}

/** Works out one panel's means at a time. Colours are averaged in linear light. */
export class Means {
  /** For each cell of each level: the sums of its slots, and last their weight. */
  private sums = new Float64Array(0);
  private values: Float64Array;
  private stride: number;
  /** The colour in linear light, as a part of the brightest. */
  private linear: Float32Array;
  private isVector: boolean[] = [];
  private drawn = 0;

  constructor(private tables: Tables) {
    const { width } = tables.records;
    this.stride = width + 1;
    this.values = new Float64Array(width);
    const { low, high } = tables.feeds.find(({ name }) => name === "colour") ?? { low: 0, high: 1 };
    this.linear = Float32Array.from(
      { length: COLOUR_STEPS + 1 },
      (_, i) => Math.max(toLinear(low + ((high - low) * i) / COLOUR_STEPS), 0) / toLinear(high),
    );
    for (const { first, isVector } of tables.feeds)
      for (let i = 0; i < 3 && isVector; i++) this.isVector[first + i] = true;
  }

  private addPoint(panel: number, face: number, second: number, third: number, weight: number) {
    const { sums, values, stride, tables } = this;
    const { cells } = tables;
    const first = 1 - second - third;
    const flat = cells.corners;
    const { corners } = tables.space;
    const inX = first * flat[6 * face] + second * flat[6 * face + 2] + third * flat[6 * face + 4];
    const inY =
      first * flat[6 * face + 1] + second * flat[6 * face + 3] + third * flat[6 * face + 5];
    const at = 9 * face;
    const x = first * corners[at] + second * corners[at + 3] + third * corners[at + 6];
    const y = first * corners[at + 1] + second * corners[at + 4] + third * corners[at + 7];
    const z = first * corners[at + 2] + second * corners[at + 5] + third * corners[at + 8];
    tables.blend(face, cells.listAt(panel, inX, inY), x, y, z, values);
    const row = stride * (cells.cellAt(panel, inX, inY) - cells.firsts[panel]);
    for (let i = 0; i < 3; i++)
      sums[row + i] += weight * this.linear[(clamp(values[i], 0, 1) * COLOUR_STEPS + 0.5) | 0];
    for (let i = 3; i < values.length; i++) sums[row + i] += weight * values[i];
    sums[row + values.length] += weight;
  }

  private addFace(panel: number, face: number) {
    const flat = this.tables.cells.corners;
    const at = 6 * face;
    const cellCount =
      Math.abs(
        (flat[at + 2] - flat[at]) * (flat[at + 5] - flat[at + 1]) -
          (flat[at + 3] - flat[at + 1]) * (flat[at + 4] - flat[at]),
      ) / 2;
    const count = Math.ceil(SAMPLES_A_PART * cellCount + 1e-9);
    for (const end = this.drawn + count; this.drawn < end; this.drawn++) {
      const second = (this.drawn * STEP_X) % 1;
      const third = (this.drawn * STEP_Y) % 1;
      const weight = cellCount / count + 1e-12;
      if (second + third > 1) this.addPoint(panel, face, 1 - second, 1 - third, weight);
      else this.addPoint(panel, face, second, third, weight);
    }
  }

  /** Turn one level's sums into means, by way of the levels above. An empty cell takes its parent's. */
  private reduce(start: number, columns: number, rows: number) {
    const { sums, stride } = this;
    const above = start + columns * rows;
    const parentOf = (cell: number) =>
      stride *
      (above + (Math.floor(cell / columns) >> 1) * halved(columns) + ((cell % columns) >> 1));
    if (columns * rows > 1) {
      for (let cell = 0; cell < columns * rows; cell++) {
        const parent = parentOf(cell);
        for (let i = 0; i < stride; i++) sums[parent + i] += sums[(start + cell) * stride + i];
      }
      this.reduce(above, halved(columns), halved(rows));
    }
    for (let cell = 0; cell < columns * rows; cell++) {
      const at = (start + cell) * stride;
      const weight = sums[at + stride - 1];
      const parent = weight ? 0 : parentOf(cell);
      for (let i = 0; i < stride - 1; i++)
        sums[at + i] = weight ? sums[at + i] / weight : sums[parent + i];
    }
  }

  /** Write a panel's pyramid into `bytes`, from `start` on, with `step` bytes to each mean. */
  write(panel: number, bytes: Uint8Array, start: number, step: number) {
    const { stride } = this;
    const { order, starts } = this.tables.panels;
    const [columns, rows] = [this.tables.cells.columns[panel], this.tables.cells.rows[panel]];
    const count = pyramidSize(columns, rows);
    if (this.sums.length < count * stride) this.sums = new Float64Array(2 * count * stride);
    const sums = this.sums.fill(0, 0, count * stride);
    for (let next = starts[panel]; next < starts[panel + 1]; next++)
      this.addFace(panel, order[next]);
    this.reduce(0, columns, rows);
    for (let cell = 0; cell < count; cell++) {
      for (let i = 0; i < stride - 1; i++) {
        const mean = sums[cell * stride + i];
        const share = i < 3 ? Math.sqrt(mean) : this.isVector[i] ? (128 + 127 * mean) / 255 : mean;
        bytes[start + cell * step + i] = clamp(share, 0, 1) * 255 + 0.5;
      }
    }
  }
}
