// Where the carriers lie in three dimensions, at rest, on a surface of area 1. A sheet lies at z = 0.

import { type Decoded, onSheet } from "../decoder/decoded.js";

export interface Space {
  /** Nine numbers for each carrier: its corners. */
  corners: Float64Array;
  /** Three for each carrier: its unit normal, or zeros if it has no area. */
  normals: Float64Array;
  areas: Float64Array;
}

export function spaceOf({ triangles, surface, instancing, carriers }: Decoded): Space {
  const { positions, indices } = triangles;
  const { kept } = instancing;
  const corners = new Float64Array(9 * carriers.faces);
  // Small coordinates keep their digits in single precision.
  const origin = [0, 1, 2].map((axis) => positions[3 * indices[0] + axis]);
  const shrink = 1 / surface.scale;
  for (let corner = 0; corner < 3 * kept.length; corner++) {
    const vertex = indices[3 * kept[Math.floor(corner / 3)] + (corner % 3)];
    for (let axis = 0; axis < 3; axis++)
      corners[3 * corner + axis] = (positions[3 * vertex + axis] - origin[axis]) * shrink;
  }
  for (let corner = 3 * kept.length; corner < 3 * carriers.faces; corner++) {
    corners[3 * corner] = carriers.corners[2 * corner];
    corners[3 * corner + 1] = carriers.corners[2 * corner + 1];
  }

  const normals = new Float64Array(3 * carriers.faces);
  const areas = new Float64Array(carriers.faces);
  for (let face = 0, at = 0; face < carriers.faces; face++, at += 9) {
    const ux = corners[at + 3] - corners[at];
    const uy = corners[at + 4] - corners[at + 1];
    const uz = corners[at + 5] - corners[at + 2];
    const vx = corners[at + 6] - corners[at];
    const vy = corners[at + 7] - corners[at + 1];
    const vz = corners[at + 8] - corners[at + 2];
    const x = uy * vz - uz * vy;
    const y = uz * vx - ux * vz;
    const z = ux * vy - uy * vx;
    const doubled = Math.sqrt(x * x + y * y + z * z);
    if (!(doubled > 1e-18)) continue;
    areas[face] = doubled / 2;
    normals[3 * face] = x / doubled;
    normals[3 * face + 1] = y / doubled;
    normals[3 * face + 2] = z / doubled;
  }
  return { corners, normals, areas };
}

/** Returns one coordinate of the place that a corner of the mesh shows. On a sheet it may repeat. */
export function shownAt(
  { instancing }: Decoded,
  space: Space,
  corner: number,
  axis: number,
): number {
  const carrier = instancing.shown[Math.floor(corner / 3)];
  if (carrier < 0) return axis < 2 ? onSheet(instancing, corner, axis) : 0;
  return space.corners[9 * carrier + 3 * (instancing.cornerOf[corner] % 3) + axis];
}
