// The faces that one kernel reaches, with points on them at which its u and v are known.

import { grown } from "../decoder/arrays.js";
import { Chart, nearest, PLACEMENT } from "../decoder/charts.js";
import type { Decoded } from "../decoder/decoded.js";
import type { Panels } from "./panels.js";
import type { Space } from "./space.js";

/** The squared error in u and v that a tear through a kernel's source counts as. */
const TEAR_ERROR = 0.3;
/** Points are taken within this part of the reach's radius from a face's nearest point. */
const SPREAD = 0.7;
/** A point is its weight, its place, and its u and v. */
export const POINT = 6;

export class Patch {
  faceCount = 0;
  /** For each face: the kernel's u and v at its corners, and its three points. */
  uvs = new Float64Array(64);
  points = new Float64Array(64);
  /** A group is a chain of faces, which ends with -1. Its first face stands for it. */
  nextFaces = new Int32Array(64);
  private chart: Chart;
  /** For each face, its visit in the chart. */
  private visits = new Int32Array(64);
  private panelGroups: Int32Array;
  /** For each carrier, the last kernel that reached it. */
  private lastKernels: Int32Array;

  constructor(
    private decoded: Decoded,
    private space: Space,
    private panels: Panels,
  ) {
    this.lastKernels = new Int32Array(decoded.carriers.faces).fill(-1);
    this.panelGroups = new Int32Array(panels.count).fill(-1);
    this.chart = new Chart(decoded.carriers, decoded.kernels, decoded.header.version);
  }

  carrierOf(face: number): number {
    return this.chart.faces[this.visits[face]];
  }

  /** Become the patch of a kernel, with all its faces in group 0. */
  gather(kernel: number, reach: number) {
    const { chart } = this;
    const { kernels } = this.decoded;
    const across = kernels.across[kernel];
    chart.unfold(kernel, reach);
    this.visits = grown(this.visits, chart.count);
    this.nextFaces = grown(this.nextFaces, chart.count);
    this.uvs = grown(this.uvs, 6 * chart.count);
    this.points = grown(this.points, 3 * POINT * chart.count);
    this.faceCount = 0;
    for (let visit = 0; visit < chart.count; visit++)
      this.sample(visit, kernels.along[kernel], across, reach);
    this.joinAll();
    for (let face = 0; face < this.faceCount; face++)
      this.lastKernels[this.carrierOf(face)] = kernel;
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
  joinAll() {
    for (let face = 0; face < this.faceCount; face++) this.nextFaces[face] = face + 1;
    this.nextFaces[this.faceCount - 1] = -1;
  }

  /** Make one group of the faces that share a panel, and on a sheet a repeat of it. Returns them. */
  splitByPanel(): number[] {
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

  /** Returns an error for the deepest tear in a group, across which its map would wrongly go on. */
  tearError(kernel: number, group: number, reach: number): number {
    const { uvs } = this;
    const { radial } = this.decoded.carriers;
    let least = reach;
    for (let face = group; face >= 0; face = this.nextFaces[face]) {
      const carrier = this.carrierOf(face);
      for (let side = 0; side < 3; side++) {
        const beyond = Math.floor(radial[3 * carrier + side] / 3);
        // Past a seam or an open edge, the same cells may serve other faces of the panel.
        const isTorn = beyond === carrier || this.lastKernels[beyond] !== kernel;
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
}
