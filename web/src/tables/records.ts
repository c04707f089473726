// One record a kernel: its u and v as affine maps of the place in space, and its values.
//
// On a smooth patch one such map serves all the faces that a kernel reaches. It is fitted to points
// on them by least squares. Where it fails, as round a thin tube, each panel gets a map of its own.
// Where that fails too, as at a sharp corner, each face gets one, which is clipped to that face.

import { grown } from "../decoder/arrays.js";
import { Chart, PLACEMENT } from "../decoder/charts.js";
import { widthOf } from "../decoder/container.js";
import type { Decoded } from "../decoder/decoded.js";
import { reachOf, step } from "../decoder/profile.js";
import type { Cells } from "./cells.js";
import { FRAME, type Panels } from "./panels.js";
import type { Feed } from "./slots.js";
import type { Space } from "./space.js";

/** The columns of a record: the three slopes and the constant of u, the same of v, and so on. */
export const [U, V, SHARPNESS, GAIN, STEP_AT_NO_HEAT, REACH, CENTRE, CLIP, VALUES] = [
  0, 4, 8, 9, 10, 11, 12, 15, 23,
];
/**
 * A clip is three half-planes a u + b v <= c: each one's a and b, and then the first two's c, which
 * is 1 or -1. The third's is 1. A record that is not clipped has a zero here.
 */
export const LIMITS = CLIP + 6;
/** The root mean square change in a value up to which one map serves. */
const TOLERANCE = 1.5 / 255;
/** The same, up to which a panel's map serves, and the most faces that get their own in its place. */
const PANEL_TOLERANCE = 3 / 255;
const MOST_CLIPPED = 12;
/** A kernel's values count as at least this large, as it also covers others. */
const LEAST_CONTRAST = 0.04;
/** Points are taken within this part of the reach's radius from a face's nearest point. */
const SPREAD = 0.7;
/** Keeps a slope along the normal near zero where the faces are flat, against the kernel's width. */
const RIDGE = 1e-3;
/** A point is its weight, its place, and its u and v. */
const POINT = 6;

export class Records {
  count = 0;
  readonly stride: number;
  /** How many slots the mesh uses. */
  readonly width: number;
  rows = new Float32Array(1024);
  private chart: Chart;
  /** For each face of the chart that the kernel reaches: its visit, its group, its u and v, its points. */
  private visits = new Int32Array(64);
  private groups = new Int32Array(64);
  private uvs = new Float64Array(64);
  private points = new Float64Array(64);
  private faceCount = 0;
  /** The last map that was fitted, and its centre. */
  private map = new Float64Array(11);

  constructor(
    private decoded: Decoded,
    private space: Space,
    private panels: Panels,
    private cells: Cells,
    private feeds: Feed[],
  ) {
    this.width = Math.max(3, ...feeds.map(({ first, width }) => first + width));
    this.stride = VALUES + this.width;
    this.chart = new Chart(decoded.carriers, decoded.kernels, decoded.header.version);
    for (let kernel = 0; kernel < decoded.kernels.count; kernel++) this.add(kernel);
    cells.finish();
  }

  /** Take three points on a face of the chart, unless the kernel does not reach it. */
  private sample(visit: number, along: number, across: number, reach: number) {
    const { uvs, points } = this;
    const face = this.chart.faces[visit];
    const from = 6 * this.faceCount;
    for (let i = 0; i < 6; i++)
      uvs[from + i] = this.chart.points[6 * visit + i] / (i & 1 ? across : along);
    const u0 = uvs[from];
    const v0 = uvs[from + 1];
    const au = uvs[from + 2] - u0;
    const av = uvs[from + 3] - v0;
    const bu = uvs[from + 4] - u0;
    const bv = uvs[from + 5] - v0;
    const doubled = au * bv - av * bu;
    // These are the second and third barycentrics of the face's point that is nearest the source.
    let second = (v0 * bu - u0 * bv) / doubled;
    let third = (u0 * av - v0 * au) / doubled;
    let least = 0;
    if (!(second >= 0 && third >= 0 && second + third <= 1)) {
      least = Infinity;
      for (let side = 0; side < 3; side++) {
        const u = uvs[from + 2 * side];
        const v = uvs[from + 2 * side + 1];
        const toU = uvs[from + 2 * ((side + 1) % 3)] - u;
        const toV = uvs[from + 2 * ((side + 1) % 3) + 1] - v;
        const share = Math.min(
          Math.max(-(u * toU + v * toV) / (toU * toU + toV * toV + 1e-300), 0),
          1,
        );
        const squared = (u + share * toU) ** 2 + (v + share * toV) ** 2;
        if (squared >= least) continue;
        least = squared;
        second = side === 0 ? share : side === 1 ? 1 - share : 0;
        third = side === 1 ? share : side === 2 ? 1 - share : 0;
      }
    }
    if (!(least < reach && this.space.areas[face] > 0)) return;

    const { corners } = this.space;
    const nearU = u0 + second * au + third * bu;
    const nearV = v0 + second * av + third * bv;
    const first = 3 * POINT * this.faceCount;
    // How much of the face's area the three points enclose.
    let enclosed = 0;
    let pulls = 1;
    for (let corner = 0; corner < 3; corner++) {
      const toU = uvs[from + 2 * corner] - nearU;
      const toV = uvs[from + 2 * corner + 1] - nearV;
      const pull = Math.min(SPREAD * Math.sqrt(reach / (toU * toU + toV * toV + 1e-300)), 1);
      const ownSecond = second + pull * (Number(corner === 1) - second);
      const ownThird = third + pull * (Number(corner === 2) - third);
      const at = first + POINT * corner;
      for (let axis = 0; axis < 3; axis++) {
        const origin = corners[9 * face + axis];
        points[at + 1 + axis] =
          origin +
          ownSecond * (corners[9 * face + 3 + axis] - origin) +
          ownThird * (corners[9 * face + 6 + axis] - origin);
      }
      points[at + 4] = nearU + pull * toU;
      points[at + 5] = nearV + pull * toV;
      enclosed += (corner === 0 ? 1 - second - third : corner === 1 ? second : third) / pull;
      pulls *= pull;
    }
    // A face at the kernel's rim matters less.
    const weight = this.space.areas[face] * enclosed * pulls * (1.02 - least / reach);
    points[first] = points[first + POINT] = points[first + 2 * POINT] = weight;
    this.visits[this.faceCount] = visit;
    this.groups[this.faceCount++] = 0;
  }

  /** Fit `map` to the points of one group. Returns the mean squared error of u and v together. */
  private fit(group: number, across: number): number {
    const { points, groups, map } = this;
    const { normals } = this.space;
    let [total, meanX, meanY, meanZ, meanU, meanV, nx, ny, nz] = [1e-300, 0, 0, 0, 0, 0, 0, 0, 0];
    let heaviest = -1;
    for (let face = 0; face < this.faceCount; face++) {
      if (groups[face] !== group) continue;
      const weight = points[3 * POINT * face];
      for (let at = 3 * POINT * face; at < 3 * POINT * (face + 1); at += POINT) {
        total += weight;
        meanX += weight * points[at + 1];
        meanY += weight * points[at + 2];
        meanZ += weight * points[at + 3];
        meanU += weight * points[at + 4];
        meanV += weight * points[at + 5];
      }
      if (weight <= heaviest) continue;
      heaviest = weight;
      const at = 3 * this.chart.faces[this.visits[face]];
      nx = normals[at];
      ny = normals[at + 1];
      nz = normals[at + 2];
    }
    meanX /= total;
    meanY /= total;
    meanZ /= total;
    meanU /= total;
    meanV /= total;

    // The normal equations: the places' covariance, and theirs with u and with v.
    const ridge = RIDGE * across * across * total;
    const floor = 1e-6 * ridge;
    let xx = ridge * nx * nx + floor;
    let yy = ridge * ny * ny + floor;
    let zz = ridge * nz * nz + floor;
    let xy = ridge * nx * ny;
    let xz = ridge * nx * nz;
    let yz = ridge * ny * nz;
    let [xu, yu, zu, xv, yv, zv, squares] = [0, 0, 0, 0, 0, 0, 0];
    for (let face = 0; face < this.faceCount; face++) {
      if (groups[face] !== group) continue;
      for (let at = 3 * POINT * face; at < 3 * POINT * (face + 1); at += POINT) {
        const weight = points[at];
        const x = points[at + 1] - meanX;
        const y = points[at + 2] - meanY;
        const z = points[at + 3] - meanZ;
        const u = points[at + 4] - meanU;
        const v = points[at + 5] - meanV;
        xx += weight * x * x;
        yy += weight * y * y;
        zz += weight * z * z;
        xy += weight * x * y;
        xz += weight * x * z;
        yz += weight * y * z;
        xu += weight * x * u;
        yu += weight * y * u;
        zu += weight * z * u;
        xv += weight * x * v;
        yv += weight * y * v;
        zv += weight * z * v;
        squares += weight * (u * u + v * v);
      }
    }
    // The cofactors of the covariance give its inverse.
    const cxx = yy * zz - yz * yz;
    const cyy = xx * zz - xz * xz;
    const czz = xx * yy - xy * xy;
    const cxy = xz * yz - xy * zz;
    const cxz = xy * yz - xz * yy;
    const cyz = xy * xz - xx * yz;
    const inverse = 1 / (xx * cxx + xy * cxy + xz * cxz || Infinity);
    map[U] = (cxx * xu + cxy * yu + cxz * zu) * inverse;
    map[U + 1] = (cxy * xu + cyy * yu + cyz * zu) * inverse;
    map[U + 2] = (cxz * xu + cyz * yu + czz * zu) * inverse;
    map[U + 3] = meanU - map[U] * meanX - map[U + 1] * meanY - map[U + 2] * meanZ;
    map[V] = (cxx * xv + cxy * yv + cxz * zv) * inverse;
    map[V + 1] = (cxy * xv + cyy * yv + cyz * zv) * inverse;
    map[V + 2] = (cxz * xv + cyz * yv + czz * zv) * inverse;
    map[V + 3] = meanV - map[V] * meanX - map[V + 1] * meanY - map[V + 2] * meanZ;
    map[8] = meanX;
    map[9] = meanY;
    map[10] = meanZ;
    const explained =
      map[U] * xu +
      map[U + 1] * yu +
      map[U + 2] * zu +
      map[V] * xv +
      map[V + 1] * yv +
      map[V + 2] * zv;
    return (squares - explained) / total;
  }

  /** Give faces one group if they share a panel, and on a sheet a repeat of it. Returns the count. */
  private splitByPanel(): number {
    const { faces, placements } = this.chart;
    const firsts: number[] = [];
    for (let face = 0; face < this.faceCount; face++) {
      const visit = this.visits[face];
      const panel = this.panels.of[faces[visit]];
      const repeat = panel < this.panels.firstSheet ? Infinity : 1e-6;
      const at = PLACEMENT * visit;
      let group = 0;
      for (; group < firsts.length; group++) {
        const other = PLACEMENT * firsts[group];
        const shift =
          Math.abs(placements[at] - placements[other]) +
          Math.abs(placements[at + 1] - placements[other + 1]);
        if (this.panels.of[faces[firsts[group]]] === panel && shift < repeat) break;
      }
      if (group === firsts.length) firsts.push(visit);
      this.groups[face] = group;
    }
    return firsts.length;
  }

  /** Write the last map as a record of a kernel, and list it for the faces of one group. */
  private write(kernel: number, group: number, reach: number) {
    const { kernels, header } = this.decoded;
    const { map } = this;
    const sharpness = kernels.sharpness[kernel];
    this.rows = grown(this.rows, this.stride * (this.count + 1));
    const { rows } = this;
    const at = this.stride * this.count;
    for (let i = 0; i < 8; i++) rows[at + i] = map[i];
    for (let i = 0; i < 3; i++) rows[at + CENTRE + i] = map[8 + i];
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
    for (let face = 0; face < this.faceCount; face++) {
      if (this.groups[face] === group)
        this.cells.add(this.count, this.chart.faces[this.visits[face]], this.uvs, 6 * face, reach);
    }
    this.count++;
  }

  /** Clip the last record to a face. Its map becomes one of the place in the panel's plane alone. */
  private clip(face: number) {
    const { rows, uvs, map } = this;
    const at = this.stride * (this.count - 1);
    const carrier = this.chart.faces[this.visits[face]];
    const normal = this.space.normals.subarray(3 * carrier, 3 * carrier + 3);
    const [xx, xy, xz, , yx, yy, yz] = this.panels.frames.subarray(FRAME * this.panels.of[carrier]);
    const up = [xy * yz - xz * yy, xz * yx - xx * yz, xx * yy - xy * yx];
    const alongUp = (x: number, y: number, z: number) => x * up[0] + y * up[1] + z * up[2];
    for (const axis of [U, V]) {
      const excess =
        alongUp(map[axis], map[axis + 1], map[axis + 2]) / alongUp(normal[0], normal[1], normal[2]);
      let constant = map[axis + 3];
      for (let i = 0; i < 3; i++) {
        rows[at + axis + i] = map[axis + i] - excess * normal[i];
        constant += excess * normal[i] * map[8 + i];
      }
      rows[at + axis + 3] = constant;
    }
    const sides = [0, 2, 4].map((tail) => {
      const [u, v] = uvs.subarray(6 * face + tail);
      const [headU, headV] = uvs.subarray(6 * face + ((tail + 2) % 6));
      const [tipU, tipV] = uvs.subarray(6 * face + ((tail + 4) % 6));
      const turn = (headV - v) * (tipU - u) < (headU - u) * (tipV - v) ? 1 : -1;
      const [a, b] = [turn * (headV - v), turn * (u - headU)];
      const c = a * u + b * v;
      const scale = Math.max(Math.abs(c), 1e-4 * Math.hypot(a, b), 1e-30);
      return [a / scale, b / scale, c < 0 ? -1 : 1];
    });
    // The source is inside at least one of a triangle's sides, and that one comes last.
    sides.sort((one, other) => one[2] - other[2]);
    rows.set([...sides.flatMap(([a, b]) => [a, b]), sides[0][2], sides[1][2]], at + CLIP);
  }

  /** Write a record for each face of a group, unless it has too many. Returns whether it did. */
  private writeByFace(kernel: number, group: number, reach: number): boolean {
    const faces = [...this.groups.subarray(0, this.faceCount).keys()].filter(
      (face) => this.groups[face] === group,
    );
    if (faces.length > MOST_CLIPPED) return false;
    for (const face of faces) {
      this.groups[face] = ~face;
      this.fit(~face, this.decoded.kernels.across[kernel]);
      this.write(kernel, ~face, reach);
      this.clip(face);
    }
    return true;
  }

  private add(kernel: number) {
    const { kernels, header } = this.decoded;
    const { chart } = this;
    const reach = reachOf(kernels.sharpness[kernel]);
    const across = kernels.across[kernel];
    chart.unfold(kernel, reach);
    this.visits = grown(this.visits, chart.count);
    this.groups = grown(this.groups, chart.count);
    this.uvs = grown(this.uvs, 6 * chart.count);
    this.points = grown(this.points, 3 * POINT * chart.count);
    this.faceCount = 0;
    for (let visit = 0; visit < chart.count; visit++)
      this.sample(visit, kernels.along[kernel], across, reach);
    if (this.faceCount === 0) return;

    const width = widthOf(header);
    let contrast = LEAST_CONTRAST;
    for (let i = 0; i < width; i++)
      contrast = Math.max(contrast, Math.abs(kernels.values[kernel * width + i]));
    // A sharper step is steeper, but over a narrower band.
    const steepness = 0.2 + kernels.sharpness[kernel] / 20;
    // A flaw in a kernel that is larger than most is seen from further away.
    const size = Math.max(kernels.along[kernel] * across * kernels.count, 1);
    const visibility = steepness * contrast ** 2 * Math.sqrt(size);
    const error = this.fit(0, across);
    if (error * visibility <= TOLERANCE ** 2) {
      this.write(kernel, 0, reach);
      return;
    }
    for (let group = 0, count = this.splitByPanel(); group < count; group++) {
      const own = count > 1 ? this.fit(group, across) : error;
      const isPoor = own * visibility > PANEL_TOLERANCE ** 2;
      if (!(isPoor && this.writeByFace(kernel, group, reach))) this.write(kernel, group, reach);
    }
  }
}
