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
import type { Cells } from "./cells.js";
import type { Panels } from "./panels.js";
import { Patch } from "./patch.js";
import type { Feed } from "./slots.js";
import type { Space } from "./space.js";
import { FACE_TOLERANCE, PANEL_TOLERANCE } from "./tolerance.js";

/** The columns of a record, which follow its maps of u and v. */
export const SHARPNESS = 8;
export const GAIN = 9;
export const STEP_AT_NO_HEAT = 10;
export const REACH = 11;
export const CENTRE = 12;
/** The carrier that a record is clipped to, or -1. */
export const CLIP = 15;
export const VALUES = 16;
/** A kernel's values count as at least this large, as it also covers others. */
const LEAST_CONTRAST = 0.04;
/** A lean is half an angle, and a reflection turns twice as far as its normal. */
const LEAN_WEIGHT = 4;

export class Records {
  count = 0;
  readonly stride: number;
  /** How many slots the mesh uses. */
  readonly width: number;
  rows = new Float32Array(1024);
  private patch: Patch;
  private affine: AffineFit;

  constructor(
    private decoded: Decoded,
    space: Space,
    panels: Panels,
    private cells: Cells,
    private feeds: Feed[],
  ) {
    this.width = Math.max(3, ...feeds.map(({ first, width }) => first + width));
    this.stride = VALUES + this.width;
    this.patch = new Patch(decoded, space, panels);
    this.affine = new AffineFit(this.patch, space);
    for (let kernel = 0; kernel < decoded.kernels.count; kernel++) this.add(kernel);
    cells.finish();
  }

  /** Write the last map as a record of a kernel, and list it for the faces of one group. */
  private write(kernel: number, group: number, reach: number, clip = -1) {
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
    rows[at + CLIP] = clip;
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

  /** Write the group that was last fitted as one record, or as one for each face if that pays. */
  private writeGroup(kernel: number, group: number, reach: number, change: number) {
    const { kernels } = this.decoded;
    let faces = 0;
    for (let face = group; face >= 0; face = this.patch.nextFaces[face]) faces++;
    if (change * this.affine.area * kernels.count <= faces * FACE_TOLERANCE ** 2) {
      this.write(kernel, group, reach);
      return;
    }
    for (let face = group, next = 0; face >= 0; face = next) {
      next = this.patch.nextFaces[face];
      this.patch.nextFaces[face] = -1;
      this.affine.fit(face, kernels.across[kernel]);
      this.write(kernel, face, reach, this.patch.carrierOf(face));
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
    for (let i = 0; i < width; i++) {
      const weight = i < width - 2 * header.vectors ? 1 : LEAN_WEIGHT;
      contrast = Math.max(contrast, weight * Math.abs(kernels.values[kernel * width + i]));
    }
    // A sharper step is steeper, but over a narrower band.
    const steepness = 0.2 + kernels.sharpness[kernel] / 20;
    const visibility = steepness * contrast ** 2;
    const changeIn = (group: number) =>
      (this.affine.fit(group, across) + this.patch.tearError(kernel, group, reach)) * visibility;
    const change = changeIn(0);
    // A flaw in a kernel that is larger than most is seen from further away.
    const gain = change * Math.max(this.affine.area * kernels.count, 1);
    const groups = gain > PANEL_TOLERANCE ** 2 ? this.patch.splitByPanel() : [];
    if (gain <= Math.max(groups.length - 1, 1) * PANEL_TOLERANCE ** 2) {
      this.patch.joinAll();
      this.write(kernel, 0, reach);
      return;
    }
    for (const group of groups)
      this.writeGroup(kernel, group, reach, groups.length > 1 ? changeIn(group) : change);
  }
}
