// Refuse a file that claims far more geometry than it holds, before the loader takes the memory.

import { HKTexError } from "./errors.js";

/** A glTF file's JSON, and a way to its bytes. three.js's parser is one. */
export interface Source {
  // biome-ignore lint/suspicious/noExplicitAny: The file has not been checked yet.
  json: any;
  getDependency(kind: "buffer" | "bufferView", index: number): Promise<ArrayBuffer | Uint8Array>;
}

const DRACO = "KHR_draco_mesh_compression";
const WIDTHS: Record<string, number> = { SCALAR: 1, VEC2: 2, VEC3: 3, VEC4: 4, MAT4: 16 };
// Accessors without data of their own, such as sparse morph targets, may together stand for this
// many bytes, and for so many times the file's own.
const FREE_BYTES = 16 << 20;
const MOST_EXPANSION = 400;
// Draco can hold a regular mesh in next to nothing, so any stream may claim this many elements.
const FREE_ELEMENTS = 200_000;
const MOST_FACES_A_BYTE = 2000 / 12;
const HAS_METADATA = 0x80;
const EDGEBREAKER = 1;

function insist(holds: boolean, reason: string) {
  if (!holds) throw new HKTexError(`This glTF file is damaged: ${reason}.`);
}

/** Returns the faces and the vertices that a Draco stream claims, as its specification has them. */
function dracoCounts(data: Uint8Array): { faces: number; vertices: number } {
  const [major, minor, , method, , flags] = data.subarray(5);
  let place = 11;
  const byte = () => {
    insist(place < data.length, "its Draco data ends early");
    return data[place++];
  };
  const varint = (): number => {
    const low = byte();
    return low < 128 ? low : low - 128 + 128 * varint();
  };
  const word = () => byte() + 2 ** 8 * byte() + 2 ** 16 * byte() + 2 ** 24 * byte();
  const skip = (length: number) => {
    place += length;
  };
  const skipMetadata = () => {
    for (let entries = varint(); entries > 0; entries--) {
      skip(byte());
      skip(varint());
    }
    for (let children = varint(); children > 0; children--) {
      skip(byte());
      skipMetadata();
    }
  };
  if (flags & HAS_METADATA) {
    for (let attributes = varint(); attributes > 0; attributes--) {
      varint();
      skipMetadata();
    }
    skipMetadata();
  }
  const isOlder = major === 2 && minor < 2;
  if (method !== EDGEBREAKER) {
    const count = isOlder ? word : varint;
    return { faces: count(), vertices: count() };
  }
  byte();
  if (isOlder) varint();
  return { vertices: varint(), faces: varint() };
}

/** Throws if an accessor or a Draco stream claims more than the file's bytes can hold. */
export async function checkClaims(parser: Source): Promise<void> {
  const { accessors = [], buffers = [], meshes = [] } = parser.json;
  const inDraco = new Set<number>();
  for (const { primitives } of meshes) {
    for (const { attributes, indices, extensions } of primitives) {
      if (!extensions?.[DRACO]) continue;
      for (const index of [indices, ...Object.values(attributes)]) inDraco.add(index);
      const view = await parser.getDependency("bufferView", extensions[DRACO].bufferView);
      const { faces, vertices } = dracoCounts(new Uint8Array(view));
      const corners = accessors[indices ?? attributes.POSITION].count;
      insist(
        3 * faces <= corners &&
          vertices <= corners + FREE_ELEMENTS &&
          faces <= FREE_ELEMENTS + MOST_FACES_A_BYTE * view.byteLength,
        `its Draco data claims ${faces} triangles and ${vertices} vertices`,
      );
    }
  }
  let claimed = 0;
  for (const [index, { bufferView, count, type }] of accessors.entries()) {
    if (bufferView === undefined) claimed += count * (inDraco.has(index) ? 1 : 4 * WIDTHS[type]);
  }
  if (claimed <= FREE_BYTES) return;
  let stored = 0;
  for (const [index, { extensions }] of buffers.entries()) {
    // Meshopt's fallback buffer has no bytes.
    if (!extensions) stored += (await parser.getDependency("buffer", index)).byteLength;
  }
  insist(
    claimed <= FREE_BYTES + MOST_EXPANSION * stored,
    `its accessors claim ${claimed} bytes, but have no data for them`,
  );
}
