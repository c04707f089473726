// A .hktex file of the local model, read and checked against its mesh.

import { embeddedMesh, type Header, type Triangles, unpack, widthOf } from "./container.js";
import { ensure, HKTexError } from "./errors.js";
import { type Instancing, readInstancing } from "./instancing.js";
import { type Kernels, readBases, readKernels } from "./kernels.js";
import { checkFingerprint } from "./proofs.js";
import { Streams } from "./streams.js";
import { type Surface, surfaceOf } from "./surface.js";

export interface Decoded {
  header: Header;
  /** Those that the kernels were fitted to. */
  triangles: Triangles;
  surface: ReturnType<typeof surfaceOf>;
  instancing: Instancing;
  /** The triangles that hold kernels, cut along the seams. */
  carriers: Surface;
  bases: Float32Array;
  baseRows: Int32Array;
  kernels: Kernels;
}

/** `mesh` is needed unless the file holds its own. */
export function decode(data: Uint8Array, mesh?: Triangles): Decoded {
  const { header, payload, mesh: embedded } = unpack(data);
  const triangles = embedded.length ? embeddedMesh(embedded, header.mesh.faces) : mesh;
  if (!triangles)
    throw new HKTexError("The file holds no mesh. Give the one that it was fitted to.");
  const surface = surfaceOf(triangles);
  checkFingerprint(header, surface);
  ensure(header.kernels <= 8 * payload.length, "they claim more kernels than they have bits");
  const streams = new Streams(payload);
  const instancing = readInstancing(streams, header, surface);
  const { surface: carriers, bases, baseRows } = readBases(streams, instancing, widthOf(header));
  const kernels = readKernels(streams, header, carriers);
  return { header, triangles, surface, instancing, carriers, bases, baseRows, kernels };
}

/** Returns a corner's place along one axis of the sheet that its face shows. */
export function onSheet(
  { shown, cornerOf, codes, sheets }: Instancing,
  corner: number,
  axis: number,
) {
  const { bits, side, columns, rows } = sheets[~shown[Math.floor(corner / 3)]];
  return (codes[2 * cornerOf[corner] + axis] / 2 ** bits) * side * (axis ? rows : columns);
}
