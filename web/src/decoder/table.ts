// The exact blend: each kernel leaves a footprint on each carrier that its chart holds.
//
// This is the plain reference. The shader's tables (../tables) come close to it in fewer bytes.

import { clamp, grown } from "./arrays.js";
import { Chart, PLACEMENT } from "./charts.js";
import { widthOf } from "./container.js";
import type { Decoded } from "./decoded.js";
import { within } from "./errors.js";
import { CUTOFF, reachOf, step } from "./profile.js";

/** A footprint is its u and v at the first corner, their change to the second and to the third, and these. */
const [KERNEL, REACH, COS, SIN, HAND, FOOTPRINT] = [6, 7, 8, 9, 10, 11];
const MAX_FOOTPRINTS = 2 ** 24;

export class Table {
  readonly width: number;
  private rows = new Float64Array(1024);
  /** For each carrier, where its footprints start in `rows`. */
  private footprints: number[][];
  /** For each carrier that has been sampled, its footprints by strips of the third barycentric. */
  private strips: number[][][] = [];

  constructor(private decoded: Decoded) {
    const { carriers, kernels, header } = decoded;
    this.width = widthOf(header);
    this.footprints = Array.from({ length: carriers.faces }, () => []);
    const chart = new Chart(carriers, kernels, header.version);
    for (let kernel = 0, at = 0; kernel < kernels.count; kernel++) {
      const reach = reachOf(kernels.sharpness[kernel]);
      chart.unfold(kernel, reach);
      within(at / FOOTPRINT, 0, MAX_FOOTPRINTS, "the count of footprints");
      this.rows = grown(this.rows, at + FOOTPRINT * chart.count);
      const { rows } = this;
      for (let visit = 0; visit < chart.count; visit++, at += FOOTPRINT) {
        for (let i = 0; i < 6; i++) {
          const length = (i & 1 ? kernels.across : kernels.along)[kernel];
          rows[at + i] = chart.points[6 * visit + i] / length - (i < 2 ? 0 : rows[at + (i & 1)]);
        }
        rows[at + KERNEL] = kernel;
        rows[at + REACH] = reach;
        for (let i = 0; i < 3; i++)
          rows[at + COS + i] = chart.placements[PLACEMENT * visit + 2 + i];
        this.footprints[chart.faces[visit]].push(at);
      }
    }
  }

  /** Deal a carrier's footprints out to strips, so that a crowded one is still sampled quickly. */
  private stripsOf(carrier: number): number[][] {
    const own = this.footprints[carrier];
    const strips = Array.from({ length: Math.ceil(Math.sqrt(own.length + 1)) }, (): number[] => []);
    for (const at of own) {
      const [u, v, au, av, bu, bv, , reach] = this.rows.subarray(at);
      const doubled = au * bv - av * bu;
      const centre = (u * av - v * au) / doubled;
      const half = Math.sqrt(reach * (au * au + av * av)) / Math.abs(doubled);
      // A chart that has collapsed to a line gives no bounds.
      const last = Math.min((centre + half || 1) * strips.length, strips.length - 1);
      for (
        let strip = (clamp(centre - half || 0, 0, 1) * strips.length) | 0;
        strip <= last;
        strip++
      )
        strips[strip].push(at);
    }
    return strips;
  }

  /** Write the values at a carrier's barycentrics, less their base. Vectors are in its plane. */
  blend(carrier: number, second: number, third: number, result: Float64Array) {
    const { rows, width } = this;
    const { values, sharpness } = this.decoded.kernels;
    const scalars = width - 2 * this.decoded.header.vectors;
    this.strips[carrier] ??= this.stripsOf(carrier);
    const strips = this.strips[carrier];
    let coverage = 0;
    result.fill(0);
    for (const at of strips[clamp(Math.floor(third * strips.length), 0, strips.length - 1)]) {
      const u = rows[at] + second * rows[at + 2] + third * rows[at + 4];
      const v = rows[at + 1] + second * rows[at + 3] + third * rows[at + 5];
      if (!(u * u + v * v < rows[at + REACH])) continue;
      const own = sharpness[rows[at + KERNEL]];
      const low = step(own, 0);
      const alpha = (step(own, Math.exp(-u * u - v * v)) - low) / (step(own, 1) - low) - CUTOFF;
      const first = width * rows[at + KERNEL];
      coverage += alpha;
      for (let i = 0; i < scalars; i++) result[i] += alpha * values[first + i];
      for (let i = scalars; i < width; i += 2) {
        const along = alpha * values[first + i];
        const across = alpha * values[first + i + 1];
        result[i] += rows[at + COS] * along + rows[at + SIN] * across;
        result[i + 1] += (rows[at + COS] * across - rows[at + SIN] * along) * rows[at + HAND];
      }
    }
    if (coverage > 1) for (let i = 0; i < width; i++) result[i] /= coverage;
  }
}
