// Prove that a file is on the mesh that it was fitted to.

import { sha256 } from "@noble/hashes/sha2.js";
import { bytesToHex } from "@noble/hashes/utils.js";
import type { Header, Triangles } from "./container.js";
import type { Decoded } from "./decoded.js";
import { UnsuitableError } from "./errors.js";
import { areaOf, type Surface, sideLength } from "./surface.js";
import type { Table } from "./table.js";

const SHAPE_TOLERANCE = 2e-3;
const SKETCH_UNIT = 1e-4;
const SKETCH_TOLERANCE = 5.6e-4;
const COARSE_TOLERANCE = 1.5e-4;
const COARSE_BITS = 13.5;

function hashOf(index: number): number {
  const mixed = Math.imul(index + 1, 0x9e3779b1);
  return Math.imul(mixed ^ (mixed >>> 15), 0x85ebca77);
}

const signOf = (hash: number, bit: number) => ((hash >>> (31 - bit)) & 1) * 2 - 1;

// The browser's own SHA-256 is asynchronous, and needs HTTPS.
const shortHash = ({ buffer }: Int32Array | Float32Array) =>
  bytesToHex(sha256(new Uint8Array(buffer))).slice(0, 12);

function insist(holds: boolean, reason: string) {
  if (!holds) throw new UnsuitableError(`The kernels were fitted to another mesh: ${reason}.`);
}

/** Of the corners' positions as 32-bit floats, triangle by triangle. */
export function positionsHash({ positions, indices }: Triangles): string {
  const corners = new Float32Array(3 * indices.length);
  for (let corner = 0; corner < indices.length; corner++) {
    for (let axis = 0; axis < 3; axis++)
      corners[3 * corner + axis] = positions[3 * indices[corner] + axis];
  }
  return shortHash(corners);
}

export function checkFingerprint({ mesh }: Header, surface: Surface) {
  insist(
    mesh.faces === surface.faces && mesh.topology === shortHash(surface.welded),
    "its triangles are joined or ordered differently",
  );
  const sums = [0, 0, 0, 0];
  let squares = 0;
  for (let side = 0; side < 3 * surface.faces; side++) {
    const length = sideLength(surface, side);
    squares += length * length;
    for (let bit = 0; bit < 4; bit++) sums[bit] += signOf(hashOf(side), bit) * length;
  }
  insist(
    sums.every(
      (sum, bit) => Math.abs(sum / Math.sqrt(squares) - mesh.shape[bit]) <= SHAPE_TOLERANCE,
    ),
    "its vertices have moved",
  );
}

/** Returns whether a mesh's coordinates could all have been rounded to a coarse grid. */
function isCoarse({ positions }: Triangles): boolean {
  let side = 0;
  let leastGap = Infinity;
  for (let axis = 0; axis < 3; axis++) {
    const length = positions.length / 3;
    const sorted = Float64Array.from({ length }, (_, row) => positions[3 * row + axis]).sort();
    side = Math.max(side, sorted[length - 1] - sorted[0]);
    for (let row = 1; row < length; row++)
      leastGap = Math.min(leastGap, sorted[row] - sorted[row - 1] || Infinity);
  }
  return leastGap >= side / 2 ** COARSE_BITS;
}

export function checkSketch(
  { header, triangles, carriers, kernels: { homes } }: Decoded,
  table: Table,
) {
  const { sketch } = header.mesh;
  if (!sketch || !homes.length) return;
  const { width } = table;
  const { corners, faces } = carriers;
  const counts = new Int32Array(faces).fill(Math.floor(2 ** 15 / faces) + 1);
  for (const face of homes) counts[face] += Math.floor(2 ** 16 / homes.length) + 2;
  // Each channel's sum under each row of signs.
  const totals = new Float64Array(8 * width);
  const values = new Float64Array(width);
  let area = 0;
  for (let face = 0, point = 0; face < faces; face++) {
    const at = 6 * face;
    const weight = Math.sqrt(Math.max(areaOf(carriers, face), 0) / counts[face]);
    const cos = (corners[at + 2] - corners[at]) / sideLength(carriers, 3 * face) || 0;
    const sin = (corners[at + 3] - corners[at + 1]) / sideLength(carriers, 3 * face) || 0;
    area += areaOf(carriers, face);
    for (const end = point + counts[face]; point < end; point++) {
      let second = ((point * 49460) % 65521) / 65521;
      let third = ((point * 37337) % 65521) / 65521;
      if (second + third > 1) {
        second = 1 - second;
        third = 1 - third;
      }
      table.blend(face, second, third, values);
      for (let i = width - 2 * header.vectors; i < width; i += 2) {
        const along = cos * values[i] + sin * values[i + 1];
        values[i + 1] = cos * values[i + 1] - sin * values[i];
        values[i] = along;
      }
      const hash = hashOf(point);
      for (let bit = 0; bit < 8; bit++) {
        const signed = signOf(hash, bit) * weight;
        for (let i = 0; i < width; i++) totals[bit * width + i] += signed * values[i];
      }
    }
  }
  const squares = sketch.map((stored, bit) => {
    const sum = totals
      .subarray(bit * width, (bit + 1) * width)
      .reduce((all, total, i) => all + total * Math.cos(i * bit), 0);
    return (sum / Math.sqrt(area * width) - stored * SKETCH_UNIT) ** 2;
  });
  const change = Math.sqrt(squares.reduce((all, square) => all + square) / 8);
  insist(
    change <= COARSE_TOLERANCE || (change <= SKETCH_TOLERANCE && !isCoarse(triangles)),
    "its vertices have been rounded",
  );
}
