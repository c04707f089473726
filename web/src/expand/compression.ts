// Undo Draco and meshopt, so that the expanded file needs no decoder.

import { HKTexError } from "../decoder/errors.js";
import { decodeDraco, startDraco } from "../workers/draco.js";
import { indexAccessor, KINDS, vertexAccessor } from "./accessors.js";
import type { Document } from "./document.js";

export const DRACO = "KHR_draco_mesh_compression";
const MESHOPT = "EXT_meshopt_compression";
/** Meshopt's streams shrink their data by less than this. */
const MOST_EXPANSION = 1024;

export async function inflateMeshopt(document: Document) {
  if (!document.uses(MESHOPT)) return;
  const { MeshoptDecoder } = await import("three/addons/libs/meshopt_decoder.module.js");
  await MeshoptDecoder.ready;
  for (const [index, view] of document.json.bufferViews.entries()) {
    const packed = view.extensions?.[MESHOPT];
    if (!packed) continue;
    const { count, byteStride, mode, filter } = packed;
    const stream = document.stretch(packed);
    if (!(count * byteStride <= MOST_EXPANSION * stream.length))
      throw new HKTexError(
        "This glTF file is damaged: it claims more than its meshopt data holds.",
      );
    const bytes = new Uint8Array(count * byteStride);
    MeshoptDecoder.decodeGltfBuffer(bytes, count, byteStride, stream, mode, filter);
    document.newViews.set(index, bytes);
    document.dropFrom(view, MESHOPT);
  }
  document.stopUsing(MESHOPT);
}

export async function inflateDraco(document: Document, binary: ArrayBuffer) {
  const { draco } = await startDraco(binary);
  const { accessors } = document.json;
  const done = new Set<number>();
  for (const primitive of document.primitives()) {
    const packed = primitive.extensions?.[DRACO];
    document.dropFrom(primitive, DRACO);
    if (!packed) continue;
    const names = Object.keys(packed.attributes).filter((name) => name in primitive.attributes);
    // Primitives of one shape share their accessors.
    const own = [primitive.indices, ...names.map((name) => primitive.attributes[name])];
    if (own.every((index) => done.has(index as number))) continue;
    for (const index of own) done.add(index as number);
    const wanted = names.map((name) => {
      const kind = KINDS[accessors[primitive.attributes[name]].componentType].name;
      return [name, { id: packed.attributes[name], kind }];
    });
    const stream = document.view(packed.bufferView);
    const { indices, attributes } = decodeDraco(draco, stream, Object.fromEntries(wanted));
    for (const { name, values } of attributes) {
      const index = primitive.attributes[name];
      accessors[index] = vertexAccessor(document, accessors[index], values);
    }
    primitive.indices ??= accessors.length;
    const vertices = accessors[primitive.attributes.POSITION].count;
    accessors[primitive.indices as number] = indexAccessor(document, indices, vertices);
  }
  document.stopUsing(DRACO);
}
