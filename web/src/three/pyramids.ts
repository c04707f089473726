// Mean values for pixels that have outgrown a cell: each region's cells, halved again and again.

import type { Region } from "../decoder/regions.js";
import { areaOf } from "../decoder/surface.js";
import type { KernelTexture } from "../decoder/texture.js";
import { isSrgb } from "./channels.js";

// A rotated grid in a cell.
const SAMPLES = [0.375, 0.125, 0.875, 0.375, 0.625, 0.875, 0.125, 0.625];
const SPREADING_ROUNDS = 3;

const halved = (count: number) => (count + 1) >> 1;

/** Its levels, and then one mean of the surface around it. */
export function pyramidSize({ columns, rows }: Pick<Region, "columns" | "rows">): number {
  return (
    columns * rows +
    (columns * rows > 1 ? pyramidSize({ columns: halved(columns), rows: halved(rows) }) : 1)
  );
}

/** Fills rows of `stride` floats, with each region's starting at its entry of `starts`. */
export class Pyramids {
  private weights: Float32Array;
  private values: Float64Array;
  /** Colours are averaged as their squares, which is close to linear light. */
  private isColour: boolean[];

  constructor(
    private texture: KernelTexture,
    private rows: Float32Array,
    private stride: number,
    private starts: Int32Array,
  ) {
    this.weights = new Float32Array(starts[starts.length - 1]);
    this.values = new Float64Array(texture.table.width);
    this.isColour = texture.header.channels.flatMap(([name, width]) =>
      Array(width).fill(isSrgb(name)),
    );
  }

  private sampleCells(region: Region, start: number) {
    const { columns, rows, width, height, apex } = region;
    const { values, isColour } = this;
    const isLone = columns * rows === 1 && !region.perSquare;
    for (let cell = 0; cell < columns * rows; cell++) {
      const at = (start + cell) * this.stride;
      for (let sample = 0; sample < SAMPLES.length; sample += 2) {
        let x = (((cell % columns) + SAMPLES[sample]) / columns) * width;
        let up = (Math.floor(cell / columns) + SAMPLES[sample + 1]) / rows;
        if (isLone) {
          up = 1 - Math.sqrt(up);
          x = up * apex + x * (1 - up);
        }
        if (!region.perSquare && (x < up * apex || x > width - up * (width - apex))) continue;
        this.texture.fittedAt(region, x, up * height, values);
        this.weights[start + cell]++;
        for (let i = 0; i < values.length; i++)
          this.rows[at + i] += isColour[i] ? values[i] * values[i] : values[i];
      }
    }
  }

  /** Turn one level's sums into means, by way of the levels above. An empty cell takes its parent's. */
  private reduce(region: Region, start: number, columns: number, rows: number) {
    const { rows: sums, weights, stride, values } = this;
    const above = start + columns * rows;
    const parentOf = (cell: number) =>
      above + (Math.floor(cell / columns) >> 1) * halved(columns) + ((cell % columns) >> 1);
    if (columns * rows > 1) {
      for (let cell = 0; cell < columns * rows; cell++) {
        const parent = parentOf(cell);
        weights[parent] += weights[start + cell];
        for (let i = 0; i < stride; i++)
          sums[parent * stride + i] += sums[(start + cell) * stride + i];
      }
      this.reduce(region, above, halved(columns), halved(rows));
    } else if (weights[start] === 0) {
      this.texture.fittedAt(region, (region.width + region.apex) / 3, region.height / 3, values);
      sums.set(
        values.map((value, i) => (this.isColour[i] ? value * value : value)),
        start * stride,
      );
      weights[start] = 1;
    }
    for (let cell = 0; cell < columns * rows; cell++) {
      const at = (start + cell) * stride;
      const weight = weights[start + cell];
      const parent = parentOf(cell) * stride;
      for (let i = 0; i < stride; i++)
        sums[at + i] = weight ? sums[at + i] / weight : sums[parent + i];
    }
  }

  /** For faces smaller than a pixel. Vectors have no common frame there, and stay 0. */
  private spreadMeans() {
    const { carriers, layout, header, table } = this.texture;
    const { rows, stride, starts } = this;
    const scalars = table.width - 2 * header.vectors;
    const count = layout.regions.length;
    const areas = new Float64Array(count).map((_, face) => areaOf(carriers, face) + 1e-30);
    let means = new Float32Array(count * scalars).map(
      (_, i) => rows[(starts[Math.floor(i / scalars) + 1] - 2) * stride + (i % scalars)],
    );
    for (let round = 0; round < SPREADING_ROUNDS; round++) {
      const spread = means.slice();
      for (let face = 0; face < count && !layout.regions[face].perSquare; face++) {
        let area = areas[face];
        for (let side = 3 * face; side < 3 * face + 3; side++) {
          const other = Math.floor(carriers.radial[side] / 3);
          // A far larger neighbour lies mostly outside the pixel.
          const weight = Math.min(areas[other], 4 * areas[face]);
          area += weight;
          for (let i = 0; i < scalars; i++)
            spread[face * scalars + i] +=
              ((means[other * scalars + i] - spread[face * scalars + i]) * weight) / area;
        }
      }
      means = spread;
    }
    for (let i = 0; i < means.length; i++)
      rows[(starts[Math.floor(i / scalars) + 1] - 1) * stride + (i % scalars)] = means[i];
  }

  fill() {
    const { rows, stride, starts, isColour } = this;
    this.texture.layout.regions.forEach((region, number) => {
      this.sampleCells(region, starts[number]);
      this.reduce(region, starts[number], region.columns, region.rows);
    });
    this.spreadMeans();
    for (let row = starts[0]; row < this.weights.length; row++) {
      for (let i = 0; i < isColour.length; i++)
        if (isColour[i]) rows[row * stride + i] = Math.sqrt(rows[row * stride + i]);
    }
  }
}
