// Draw a mesh's kernels into a page's texels, and carry each island's rim out into its gutter.

import { clamp, grown } from "../decoder/arrays.js";
import type { Tables } from "../tables/tables.js";
import type { Island, Page } from "./atlas.js";
import { axesOf } from "./tangents.js";

/** A slot's value from 0 to 1 becomes a byte through a table of so many steps. */
export const STEPS = 2047;
/** Texels up to this far outside a face take its nearest values, as filtering reads them too. */
const MARGIN = 0.75;

export class Painter {
  /** For each texel of the page, row by row, a byte for each slot. */
  readonly texels: Uint8Array;
  readonly width: number;
  private values: Float64Array;
  private vectors: number[];
  private scalars: number[] = [];
  private toBytes: Uint8Array;
  /** For each texel of the island: how far outside a face it lies, and the order of their filling. */
  private distances = new Float32Array(0);
  private queue = new Int32Array(0);
  private flat = [0, 0, 0, 0, 0, 0];
  /** For each of the face's sides: the slopes and the offset of the distance outside it. */
  private sides = new Float64Array(9);

  /** `toBytes` has `STEPS` + 1 bytes for each slot. */
  constructor(
    private tables: Tables,
    readonly page: Page,
    toBytes: Uint8Array,
  ) {
    this.width = tables.records.width;
    this.toBytes = toBytes;
    this.values = new Float64Array(this.width);
    this.texels = new Uint8Array(page.width * page.height * this.width);
    this.vectors = tables.feeds.filter(({ isVector }) => isVector).map(({ first }) => first);
    for (const { first, width, isVector } of tables.feeds)
      for (let i = 0; i < width && !isVector; i++) this.scalars.push(first + i);
    for (const island of page.islands) this.paint(island);
    this.fillGaps();
  }

  private paint(island: Island) {
    const { order, starts } = this.tables.panels;
    const count = island.width * island.height;
    this.distances = grown(this.distances, count).fill(Infinity, 0, count);
    // Texels inside a face go first, so that few are drawn twice.
    for (const margin of [0, MARGIN]) {
      for (let next = starts[island.panel]; next < starts[island.panel + 1]; next++)
        this.paintFace(island, order[next], margin);
    }
    this.dilate(island);
  }

  /** Work out `flat` and `sides`. Returns twice the face's area in texels. */
  private project({ frame }: Island, face: number): number {
    const { flat, sides } = this;
    const { corners } = this.tables.space;
    for (let i = 0; i < 6; i++) {
      const at = 9 * face + 3 * (i >> 1);
      const own = 4 * (i & 1);
      flat[i] =
        frame[own] * corners[at] +
        frame[own + 1] * corners[at + 1] +
        frame[own + 2] * corners[at + 2] +
        frame[own + 3];
    }
    const doubled =
      (flat[2] - flat[0]) * (flat[5] - flat[1]) - (flat[3] - flat[1]) * (flat[4] - flat[0]);
    for (let side = 0; side < 3; side++) {
      const tail = 2 * side;
      const x = flat[(tail + 2) % 6] - flat[tail];
      const y = flat[(tail + 3) % 6] - flat[tail + 1];
      const length = Math.sqrt(x * x + y * y) * Math.sign(doubled);
      sides[3 * side] = y / length;
      sides[3 * side + 1] = -x / length;
      sides[3 * side + 2] = (x * flat[tail + 1] - y * flat[tail]) / length;
    }
    return doubled;
  }

  private paintFace(island: Island, face: number, margin: number) {
    const { flat, sides, distances } = this;
    const doubled = this.project(island, face);
    if (!(Math.abs(doubled) > 1e-12)) return;
    const leftmost = Math.max(Math.min(flat[0], flat[2], flat[4]) - margin, 0);
    const rightmost = Math.min(Math.max(flat[0], flat[2], flat[4]) + margin, island.width);
    const highest = Math.max(Math.min(flat[1], flat[3], flat[5]) - margin, 0);
    const lowest = Math.min(Math.max(flat[1], flat[3], flat[5]) + margin, island.height);
    let axes: ReturnType<typeof axesOf> | undefined;
    for (let y = Math.ceil(highest - 0.5) + 0.5; y <= lowest; y++) {
      let left = leftmost;
      let right = rightmost;
      for (let at = 0; at < 9; at += 3) {
        const crossing = (margin - sides[at + 1] * y - sides[at + 2]) / sides[at];
        if (sides[at] > 0) right = Math.min(right, crossing);
        if (sides[at] < 0) left = Math.max(left, crossing);
      }
      for (let x = Math.ceil(left - 0.5) + 0.5; x <= right; x++) {
        const texel = (y | 0) * island.width + (x | 0);
        if (distances[texel] === 0) continue;
        let distance = 0;
        for (let at = 0; at < 9 && margin; at += 3)
          distance = Math.max(distance, sides[at] * x + sides[at + 1] * y + sides[at + 2]);
        if (distance >= distances[texel]) continue;
        distances[texel] = distance;
        const fromX = x - flat[0];
        const fromY = y - flat[1];
        const second = (fromX * (flat[5] - flat[1]) - fromY * (flat[4] - flat[0])) / doubled;
        const third = (fromY * (flat[2] - flat[0]) - fromX * (flat[3] - flat[1])) / doubled;
        this.sample(island.panel, face, second, third);
        const at = this.width * ((island.top + (y | 0)) * this.page.width + island.left + (x | 0));
        this.writeScalars(at);
        if (!this.vectors.length) continue;
        axes ??= axesOf(this.tables.space.corners, [3 * face, 3 * face + 1, 3 * face + 2], flat);
        this.writeNormals(at, axes.x, axes.y);
      }
    }
  }

  /** Leave the values at these barycentrics in `values`. A point outside the face is moved onto it. */
  private sample(panel: number, face: number, second: number, third: number) {
    const { tables } = this;
    const { corners } = tables.space;
    const inCells = tables.cells.corners;
    let a = Math.max(1 - second - third, 0);
    let b = Math.max(second, 0);
    let c = Math.max(third, 0);
    const share = 1 / (a + b + c);
    a *= share;
    b *= share;
    c *= share;
    const list = tables.cells.listAt(
      panel,
      a * inCells[6 * face] + b * inCells[6 * face + 2] + c * inCells[6 * face + 4],
      a * inCells[6 * face + 1] + b * inCells[6 * face + 3] + c * inCells[6 * face + 5],
    );
    const at = 9 * face;
    const x = a * corners[at] + b * corners[at + 3] + c * corners[at + 6];
    const y = a * corners[at + 1] + b * corners[at + 4] + c * corners[at + 7];
    const z = a * corners[at + 2] + b * corners[at + 5] + c * corners[at + 8];
    tables.blend(face, list, x, y, z, this.values);
  }

  private writeScalars(at: number) {
    const { texels, values, toBytes, scalars } = this;
    for (let i = 0; i < scalars.length; i++) {
      const slot = scalars[i];
      texels[at + slot] =
        toBytes[slot * (STEPS + 1) + ((clamp(values[slot], 0, 1) * STEPS + 0.5) | 0)];
    }
  }

  private writeNormals(at: number, xAxis: number[], yAxis: number[]) {
    const { texels, values, vectors } = this;
    for (let i = 0; i < vectors.length; i++) {
      const slot = vectors[i];
      const x = clamp(
        values[slot] * xAxis[0] + values[slot + 1] * xAxis[1] + values[slot + 2] * xAxis[2],
        -1,
        1,
      );
      const y = clamp(
        values[slot] * yAxis[0] + values[slot + 1] * yAxis[1] + values[slot + 2] * yAxis[2],
        -1,
        1,
      );
      // A lean is a stereographic projection. Green points up the image, against y.
      const scale = 255 / (1 + x * x + y * y);
      texels[at + slot] = 128 + scale * x;
      texels[at + slot + 1] = 128 - scale * y;
      texels[at + slot + 2] = scale + 0.5;
    }
  }

  /** Give every empty texel of a box the values of the nearest one that was drawn. */
  private dilate({ left, top, width, height }: Island) {
    const { distances, texels } = this;
    const slots = this.width;
    const rowLength = this.page.width * slots;
    this.queue = grown(this.queue, width * height);
    const { queue } = this;
    let end = 0;
    for (let texel = 0; texel < width * height; texel++)
      if (distances[texel] < Infinity) queue[end++] = texel;
    const spread = (texel: number, from: number, to: number) => {
      distances[texel] = MARGIN;
      queue[end++] = texel;
      for (let i = 0; i < slots; i++) texels[to + i] = texels[from + i];
    };
    for (let next = 0; next < end && end < width * height; next++) {
      const texel = queue[next];
      const y = (texel / width) | 0;
      const x = texel - y * width;
      const at = (top + y) * rowLength + (left + x) * slots;
      if (x > 0 && distances[texel - 1] === Infinity) spread(texel - 1, at, at - slots);
      if (x + 1 < width && distances[texel + 1] === Infinity) spread(texel + 1, at, at + slots);
      if (y > 0 && distances[texel - width] === Infinity) spread(texel - width, at, at - rowLength);
      if (y + 1 < height && distances[texel + width] === Infinity)
        spread(texel + width, at, at + rowLength);
    }
  }

  /** Carry the islands on into the space between them, so that no mip level mixes black in. */
  private fillGaps() {
    const { width, height, islands } = this.page;
    const isTaken = new Uint8Array(width * height);
    for (const { left, top, width: own, height: rows } of islands)
      for (let y = top; y < top + rows; y++)
        isTaken.fill(1, y * width + left, y * width + left + own);
    for (let texel = isTaken.indexOf(0); texel >= 0; texel = isTaken.indexOf(0, texel)) {
      const rowEnd = (Math.floor(texel / width) + 1) * width;
      // The first row has nothing above it, and goes on from its left.
      const back = texel < width ? 1 : width;
      let end = texel + 1;
      while (back > 1 && end < rowEnd && !isTaken[end]) end++;
      this.texels.copyWithin(
        texel * this.width,
        (texel - back) * this.width,
        (end - back) * this.width,
      );
      texel = end;
    }
  }
}
