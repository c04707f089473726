// Fit a kernel's u and v as affine maps of the place in space, by least squares.

import { type Patch, POINT } from "./patch.js";
import type { Space } from "./space.js";

/** A map is the three slopes and the constant of u, the same of v, and the centre of its points. */
export const U = 0;
export const V = 4;
export const MIDDLE = 8;
/** Keeps a slope along the normal near zero where the faces are flat, against the kernel's width. */
const RIDGE = 1e-3;

export class AffineFit {
  /** The last map that was fitted. */
  readonly map = new Float64Array(MIDDLE + 3);
  /** About how much of the surface it covers. */
  area = 0;

  constructor(
    private patch: Patch,
    private space: Space,
  ) {}

  /** Fit `map` to the points of one group. Returns the mean squared error of u and v together. */
  fit(group: number, across: number): number {
    const { map, patch } = this;
    const { points, nextFaces } = patch;
    const { normals } = this.space;
    let [total, meanX, meanY, meanZ, meanU, meanV, nx, ny, nz] = [1e-300, 0, 0, 0, 0, 0, 0, 0, 0];
    let heaviest = -1;
    for (let face = group; face >= 0; face = nextFaces[face]) {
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
      const at = 3 * patch.carrierOf(face);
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
    for (let face = group; face >= 0; face = nextFaces[face]) {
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
    map[MIDDLE] = meanX;
    map[MIDDLE + 1] = meanY;
    map[MIDDLE + 2] = meanZ;
    const explained =
      map[U] * xu +
      map[U + 1] * yu +
      map[U + 2] * zu +
      map[V] * xv +
      map[V + 1] * yv +
      map[V + 2] * zv;
    return (squares - explained) / total;
  }
}
