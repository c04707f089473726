// One record a kernel: its u and v as affine maps of the place in space, and its values.
//
// On a smooth patch one such map serves all the faces that a kernel reaches. It is fitted to points
// on them by least squares. Where it fails, as round a thin tube, each panel gets a map of its own.
// Where that fails too, as at a sharp corner, each face gets one, which is clipped to that face.

import { grown } from "../decoder/arrays.js";
import { Chart, nearest, PLACEMENT } from "../decoder/charts.js";
import { widthOf } from "../decoder/container.js";
import type { Decoded } from "../decoder/decoded.js";
import { reachOf, step } from "../decoder/profile.js";
import { Budget } from "./budget.js";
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
/** One more record must mend such a change in a value, over a kernel's share of the surface. */
const TOLERANCE = 1 / 255;
/** The squared error in u and v that a tear through a kernel's source counts as. */
const TEAR_ERROR = 0.3;
const STRIDE = 7919; // a prime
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
  /** For each face of the chart that the kernel reaches: its visit, its u and v, its points. */
  private visits = new Int32Array(64);
  private uvs = new Float64Array(64);
  private points = new Float64Array(64);
  private faceCount = 0;
  /** A group is a chain of those faces, which ends with -1. Its first face stands for it. */
  private nextFaces = new Int32Array(64);
  private panelGroups: Int32Array;
  /** What the squared tolerances are multiplied by, while the records outrun their allowance. */
  private thrift = 1;
  private clips = 0;
  /** The last map that was fitted, and its centre. */
  private map = new Float64Array(11);
  /** About how much of the surface that map covers. */
  private area = 0;
  /** For each carrier, the last kernel that reached it. */
  private lastKernels: Int32Array;

  constructor(
    private decoded: Decoded,
    private space: Space,
    private panels: Panels,
    private cells: Cells,
    private feeds: Feed[],
  ) {
    this.width = Math.max(3, ...feeds.map(({ first, width }) => first + width));
    this.stride = VALUES + this.width;
    this.lastKernels = new Int32Array(decoded.carriers.faces).fill(-1);
    this.panelGroups = new Int32Array(panels.count).fill(-1);
    this.chart = new Chart(decoded.carriers, decoded.kernels, decoded.header.version);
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
        const share = nearest(u, v, toU, toV);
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
    this.visits[this.faceCount++] = visit;
  }

  /** Make one group of all the faces. */
  private joinAll() {
    for (let face = 0; face < this.faceCount; face++) this.nextFaces[face] = face + 1;
    this.nextFaces[this.faceCount - 1] = -1;
  }

  /** Fit `map` to the points of one group. Returns the mean squared error of u and v together. */
  private fit(group: number, across: number): number {
    const { points, map } = this;
    const { normals } = this.space;
    let [total, meanX, meanY, meanZ, meanU, meanV, nx, ny, nz] = [1e-300, 0, 0, 0, 0, 0, 0, 0, 0];
    let heaviest = -1;
    for (let face = group; face >= 0; face = this.nextFaces[face]) {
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
    this.area = total / 3;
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
    for (let face = group; face >= 0; face = this.nextFaces[face]) {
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

  /** Make one group of the faces that share a panel, and on a sheet a repeat of it. Returns them. */
  private splitByPanel(): number[] {
    const { faces, placements } = this.chart;
    const { panelGroups, nextFaces, visits } = this;
    const groups: number[] = [];
    for (let face = 0; face < this.faceCount; face++) {
      const panel = this.panels.of[faces[visits[face]]];
      const at = PLACEMENT * visits[face];
      const isSameRepeat = (group: number) =>
        Math.abs(placements[at] - placements[PLACEMENT * visits[group]]) +
          Math.abs(placements[at + 1] - placements[PLACEMENT * visits[group] + 1]) <
        1e-6;
      const group =
        panel < this.panels.firstSheet ? panelGroups[panel] : (groups.find(isSameRepeat) ?? -1);
      if (group < 0) {
        groups.push(face);
        panelGroups[panel] = face;
        nextFaces[face] = -1;
      } else {
        nextFaces[face] = nextFaces[group];
        nextFaces[group] = face;
      }
    }
    for (const group of groups) panelGroups[this.panels.of[faces[visits[group]]]] = -1;
    return groups;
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
    for (let face = group; face >= 0; face = this.nextFaces[face]) {
      this.cells.add(this.count, this.chart.faces[this.visits[face]], this.uvs, 6 * face, reach);
    }
    this.count++;
  }

  /** Make the last record's map one of the place in its panel's plane alone, as a clip needs. */
  private flatten(carrier: number) {
    const { rows, map } = this;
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
        constant += excess * normals[3 * carrier + i] * map[8 + i];
      }
      rows[at + axis + 3] = constant;
    }
  }

  /** Clip the last record to a face. */
  private clip(face: number) {
    const { rows, uvs } = this;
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

  /** Returns an error for the deepest tear in a group, across which its map would wrongly go on. */
  private tearError(kernel: number, group: number, reach: number): number {
    const { uvs } = this;
    const { radial } = this.decoded.carriers;
    let least = reach;
    for (let face = group; face >= 0; face = this.nextFaces[face]) {
      const carrier = this.chart.faces[this.visits[face]];
      const isSlit = this.panels.slit.has(this.panels.of[carrier]);
      for (let side = 0; side < 3; side++) {
        const beyond = Math.floor(radial[3 * carrier + side] / 3);
        const isTorn = beyond === carrier ? isSlit : this.lastKernels[beyond] !== kernel;
        if (!isTorn) continue;
        const tail = 6 * face + 2 * side;
        const toU = uvs[6 * face + 2 * ((side + 1) % 3)] - uvs[tail];
        const toV = uvs[6 * face + 2 * ((side + 1) % 3) + 1] - uvs[tail + 1];
        const share = nearest(uvs[tail], uvs[tail + 1], toU, toV);
        least = Math.min(
          least,
          (uvs[tail] + share * toU) ** 2 + (uvs[tail + 1] + share * toV) ** 2,
        );
      }
    }
    return TEAR_ERROR * (1 - least / reach) ** 4;
  }

  /** Write the group that was last fitted as one record, or as one for each face if that pays. */
  private writeGroup(kernel: number, group: number, reach: number, change: number) {
    const { kernels } = this.decoded;
    let faces = 0;
    for (let face = group; face >= 0; face = this.nextFaces[face]) faces++;
    if (change * this.area * kernels.count <= faces * TOLERANCE ** 2) {
      this.write(kernel, group, reach);
      return;
    }
    for (let face = group, next = 0; face >= 0; face = next) {
      next = this.nextFaces[face];
      this.nextFaces[face] = -1;
      this.fit(face, kernels.across[kernel]);
      this.write(kernel, face, reach);
      this.flatten(this.chart.faces[this.visits[face]]);
      this.clip(face);
      this.clips++;
    }
  }

  private add(kernel: number) {
    const { kernels, header } = this.decoded;
    const { chart } = this;
    const reach = reachOf(kernels.sharpness[kernel]);
    const across = kernels.across[kernel];
    chart.unfold(kernel, reach);
    this.visits = grown(this.visits, chart.count);
    this.nextFaces = grown(this.nextFaces, chart.count);
    this.uvs = grown(this.uvs, 6 * chart.count);
    this.points = grown(this.points, 3 * POINT * chart.count);
    this.faceCount = 0;
    for (let visit = 0; visit < chart.count; visit++)
      this.sample(visit, kernels.along[kernel], across, reach);
    if (this.faceCount === 0) return;
    this.joinAll();
    for (let face = 0; face < this.faceCount; face++)
      this.lastKernels[chart.faces[this.visits[face]]] = kernel;

    const width = widthOf(header);
    let contrast = LEAST_CONTRAST;
    for (let i = 0; i < width; i++)
      contrast = Math.max(contrast, Math.abs(kernels.values[kernel * width + i]));
    // A sharper step is steeper, but over a narrower band.
    const steepness = 0.2 + kernels.sharpness[kernel] / 20;
    const visibility = (steepness * contrast ** 2) / this.thrift;
    const changeIn = (group: number) =>
      (this.fit(group, across) + this.tearError(kernel, group, reach)) * visibility;
    const change = changeIn(0);
    // A flaw in a kernel that is larger than most is seen from further away.
    const gain = change * Math.max(this.area * kernels.count, 1);
    const groups = gain > TOLERANCE ** 2 ? this.splitByPanel() : [];
    if (gain <= Math.max(groups.length - 1, 1) * TOLERANCE ** 2) {
      this.joinAll();
      this.write(kernel, 0, reach);
      return;
    }
    for (const group of groups)
      this.writeGroup(kernel, group, reach, groups.length > 1 ? changeIn(group) : change);
  }
}
