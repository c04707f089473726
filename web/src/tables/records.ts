// One record a kernel: its u and v as affine maps of the place in space, and its values.
//
// On a smooth patch one such map serves all the faces that a kernel reaches. It is fitted to points
// on them by least squares. Where it fails, as round a thin tube, each panel gets a map of its own.
// Where that fails too, as at a sharp corner, each face gets one, which is clipped to that face.

import { grown } from "../decoder/arrays.js";
import { widthOf } from "../decoder/container.js";
import type { Decoded } from "../decoder/decoded.js";
import { reachOf, step } from "../decoder/profile.js";
import { AffineFit, MIDDLE, U, V } from "./affine.js";
import { Budget } from "./budget.js";
import type { Cells } from "./cells.js";
import { FRAME, type Panels } from "./panels.js";
import { Patch } from "./patch.js";
import type { Feed } from "./slots.js";
import type { Space } from "./space.js";

/** The columns of a record, which follow its maps of u and v. */
export const SHARPNESS = 8;
export const GAIN = 9;
export const STEP_AT_NO_HEAT = 10;
export const REACH = 11;
export const CENTRE = 12;
export const CLIP = 15;
export const VALUES = 23;
/**
 * A clip is three half-planes a u + b v <= c: each one's a and b, and then the first two's c, which
 * is 1 or -1. The third's is 1. A record that is not clipped has a zero here.
 */
export const LIMITS = CLIP + 6;
/** One more record must mend such a change in a value, over a kernel's share of the surface. */
const TOLERANCE = 1 / 255;
const STRIDE = 7919; // a prime
/** A kernel's values count as at least this large, as it also covers others. */
const LEAST_CONTRAST = 0.04;
export class Records {
  count = 0;
  readonly stride: number;
  /** How many slots the mesh uses. */
  readonly width: number;
  rows = new Float32Array(1024);
  private patch: Patch;
  private affine: AffineFit;
  /** What the squared tolerances are multiplied by, while the records outrun their allowance. */
  private thrift = 1;
  private clips = 0;
  constructor(
    private decoded: Decoded,
    private space: Space,
    private panels: Panels,
    private cells: Cells,
    private feeds: Feed[],
  ) {
    this.width = Math.max(3, ...feeds.map(({ first, width }) => first + width));
    this.stride = VALUES + this.width;
    this.patch = new Patch(decoded, space, panels);
    this.affine = new AffineFit(this.patch, space);
    const { count } = decoded.kernels;
    const budget = new Budget(decoded, panels, cells, this.width);
    // Neighbours in the file are neighbours on the mesh. A long stride gives all parts one thrift.
    const stride = count % STRIDE ? STRIDE : 1;
    for (let done = 0; done < count; done++) {
      this.add((done * stride) % count);
      this.thrift = budget.thrift(this.count, this.clips, (done + 1) / count);
    }
    cells.finish();
  }

  /** Write the last map as a record of a kernel, and list it for the faces of one group. */
  private write(kernel: number, group: number, reach: number) {
    const { kernels, header } = this.decoded;
    const { map } = this.affine;
    const sharpness = kernels.sharpness[kernel];
    this.rows = grown(this.rows, this.stride * (this.count + 1));
    const { rows } = this;
    const at = this.stride * this.count;
    for (let i = 0; i < 8; i++) rows[at + i] = map[i];
    for (let i = 0; i < 3; i++) rows[at + CENTRE + i] = map[MIDDLE + i];
    rows[at + SHARPNESS] = sharpness;
    rows[at + STEP_AT_NO_HEAT] = step(sharpness, 0);
    rows[at + GAIN] = 1 / (step(sharpness, 1) - rows[at + STEP_AT_NO_HEAT]);
    rows[at + REACH] = reach;
    const own = kernel * (kernels.values.length / header.kernels);
    for (const { first, width, column, scale, isVector } of this.feeds) {
      for (let i = 0; i < width; i++) {
        // The slopes of u and v point along the kernel's axes, on whichever face they are seen.
        rows[at + VALUES + first + i] = isVector
          ? kernels.values[own + column] * kernels.along[kernel] * map[U + i] +
            kernels.values[own + column + 1] * kernels.across[kernel] * map[V + i]
          : kernels.values[own + column + i] * scale;
      }
    }
    for (let face = group; face >= 0; face = this.patch.nextFaces[face]) {
      this.cells.add(this.count, this.patch.carrierOf(face), this.patch.uvs, 6 * face, reach);
    }
    this.count++;
  }

  /** Make the last record's map one of the place in its panel's plane alone, as a clip needs. */
  private flatten(carrier: number) {
    const { rows } = this;
    const { map } = this.affine;
    const { normals } = this.space;
    const { frames } = this.panels;
    const at = this.stride * (this.count - 1);
    const frame = FRAME * this.panels.of[carrier];
    const upX = frames[frame + 1] * frames[frame + 6] - frames[frame + 2] * frames[frame + 5];
    const upY = frames[frame + 2] * frames[frame + 4] - frames[frame] * frames[frame + 6];
    const upZ = frames[frame] * frames[frame + 5] - frames[frame + 1] * frames[frame + 4];
    const cosine =
      upX * normals[3 * carrier] + upY * normals[3 * carrier + 1] + upZ * normals[3 * carrier + 2];
    for (let axis = U; axis <= V; axis += V - U) {
      const excess = (upX * map[axis] + upY * map[axis + 1] + upZ * map[axis + 2]) / cosine;
      let constant = map[axis + 3];
      for (let i = 0; i < 3; i++) {
        rows[at + axis + i] = map[axis + i] - excess * normals[3 * carrier + i];
        constant += excess * normals[3 * carrier + i] * map[MIDDLE + i];
      }
      rows[at + axis + 3] = constant;
    }
  }

  /** Clip the last record to a face. */
  private clip(face: number) {
    const { rows } = this;
    const { uvs } = this.patch;
    const at = this.stride * (this.count - 1);
    // The source is inside at least one of the sides. Those that it is outside of come first.
    let outside = 0;
    let inside = 2;
    for (let side = 0; side < 3; side++) {
      const tail = 6 * face + 2 * side;
      const head = 6 * face + 2 * ((side + 1) % 3);
      const tip = 6 * face + 2 * ((side + 2) % 3);
      const a = uvs[head + 1] - uvs[tail + 1];
      const b = uvs[tail] - uvs[head];
      const c = a * uvs[tail] + b * uvs[tail + 1];
      const turn = a * uvs[tip] + b * uvs[tip + 1] < c ? 1 : -1;
      const scale = turn / Math.max(Math.abs(c), 1e-4 * (Math.abs(a) + Math.abs(b)), 1e-30);
      const place = turn * c < 0 ? outside++ : inside--;
      rows[at + CLIP + 2 * place] = a * scale;
      rows[at + CLIP + 2 * place + 1] = b * scale;
      if (place < 2) rows[at + LIMITS + place] = turn * c < 0 ? -1 : 1;
    }
  }

  /** Write the group that was last fitted as one record, or as one for each face if that pays. */
  private writeGroup(kernel: number, group: number, reach: number, change: number) {
    const { kernels } = this.decoded;
    let faces = 0;
    for (let face = group; face >= 0; face = this.patch.nextFaces[face]) faces++;
    if (change * this.affine.area * kernels.count <= faces * TOLERANCE ** 2) {
      this.write(kernel, group, reach);
      return;
    }
    for (let face = group, next = 0; face >= 0; face = next) {
      next = this.patch.nextFaces[face];
      this.patch.nextFaces[face] = -1;
      this.affine.fit(face, kernels.across[kernel]);
      this.write(kernel, face, reach);
      this.flatten(this.patch.carrierOf(face));
      this.clip(face);
      this.clips++;
    }
  }

  private add(kernel: number) {
    const { kernels, header } = this.decoded;
    const reach = reachOf(kernels.sharpness[kernel]);
    const across = kernels.across[kernel];
    this.patch.gather(kernel, reach);
    if (this.patch.faceCount === 0) return;

    const width = widthOf(header);
    let contrast = LEAST_CONTRAST;
    for (let i = 0; i < width; i++)
      contrast = Math.max(contrast, Math.abs(kernels.values[kernel * width + i]));
    // A sharper step is steeper, but over a narrower band.
    const steepness = 0.2 + kernels.sharpness[kernel] / 20;
    const visibility = (steepness * contrast ** 2) / this.thrift;
    const changeIn = (group: number) =>
      (this.affine.fit(group, across) + this.patch.tearError(kernel, group, reach)) * visibility;
    const change = changeIn(0);
    // A flaw in a kernel that is larger than most is seen from further away.
    const gain = change * Math.max(this.affine.area * kernels.count, 1);
    const groups = gain > TOLERANCE ** 2 ? this.patch.splitByPanel() : [];
    if (gain <= Math.max(groups.length - 1, 1) * TOLERANCE ** 2) {
      this.patch.joinAll();
      this.write(kernel, 0, reach);
      return;
    }
    for (const group of groups)
      this.writeGroup(kernel, group, reach, groups.length > 1 ? changeIn(group) : change);
  }
}
