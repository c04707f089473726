// Read and write the accessors of vertices and indices.

import type { Numbers } from "../workers/draco.js";
import { aligned, type Document, type Json } from "./document.js";

export const KINDS: Record<number, Float32ArrayConstructor> = {
  5120: Int8Array,
  5121: Uint8Array,
  5122: Int16Array,
  5123: Uint16Array,
  5125: Uint32Array,
  5126: Float32Array,
} as never;
const WIDTHS: Record<string, number> = { SCALAR: 1, VEC2: 2, VEC3: 3, VEC4: 4 };
const [UNSIGNED_SHORT, UNSIGNED_INT, FLOAT] = [5123, 5125, 5126];
const [VERTICES, INDICES] = [34962, 34963];

export const floatsOf = (type: string) => ({ componentType: FLOAT, type });

/** Returns `count` rows of `width` numbers each. */
function rowsAt(document: Document, place: Json, kind: number, count: number, width: number) {
  const Kind = KINDS[kind];
  if (place.bufferView === undefined) return new Kind(count * width);
  const size = Kind.BYTES_PER_ELEMENT;
  const stride = (document.json.bufferViews[place.bufferView].byteStride ?? width * size) / size;
  const bytes = document.view(place.bufferView).subarray(place.byteOffset ?? 0);
  const length = (count - 1) * stride + width;
  // The copy is aligned, wherever the file lies in memory.
  const stored = new Kind(new Uint8Array(bytes.subarray(0, length * size)).buffer, 0, length);
  if (stride === width) return stored;
  const rows = new Kind(count * width);
  for (let row = 0; row < count; row++)
    for (let i = 0; i < width; i++) rows[row * width + i] = stored[row * stride + i];
  return rows;
}

/** Returns an accessor's numbers as they are stored, row after row. */
export function read(document: Document, index: number): Numbers {
  const accessor = document.json.accessors[index];
  const { componentType, count, type, sparse } = accessor;
  const width = WIDTHS[type];
  const values = rowsAt(document, accessor, componentType, count, width);
  if (!sparse) return values;
  const rows = rowsAt(document, sparse.indices, sparse.indices.componentType, sparse.count, 1);
  const changed = rowsAt(document, sparse.values, componentType, sparse.count, width);
  for (let i = 0; i < rows.length; i++)
    values.set(changed.subarray(i * width, (i + 1) * width), rows[i] * width);
  return values;
}

/** Returns the numbers that an accessor stands for. */
export function readFloats(document: Document, index: number): Float32Array {
  const values = read(document, index);
  if (!document.json.accessors[index].normalized) return new Float32Array(values);
  const isSigned = values instanceof Int8Array || values instanceof Int16Array;
  const largest = 2 ** (8 * values.BYTES_PER_ELEMENT - Number(isSigned)) - 1;
  return new Float32Array(values).map((value) => Math.max(value / largest, -1));
}

/** Returns an accessor of vertices of the same kind as `like`, with these rows of `values`. */
export function vertexAccessor(
  document: Document,
  like: Json,
  values: Numbers,
  rows?: Uint32Array,
): Json {
  const { componentType, type, normalized, name } = like;
  const Kind = KINDS[componentType];
  const width = WIDTHS[type];
  const byteStride = aligned(width * Kind.BYTES_PER_ELEMENT);
  const stride = byteStride / Kind.BYTES_PER_ELEMENT;
  const count = rows?.length ?? values.length / width;
  const stored = new Kind(count * stride);
  const min = new Array(width).fill(Infinity);
  const max = new Array(width).fill(-Infinity);
  for (let i = 0; i < width; i++) {
    let least = Infinity;
    let most = -Infinity;
    for (let row = 0; row < count; row++) {
      const value = values[(rows ? rows[row] : row) * width + i];
      stored[row * stride + i] = value;
      if (value < least) least = value;
      if (value > most) most = value;
    }
    [min[i], max[i]] = [least, most];
  }
  const bufferView = document.addView(new Uint8Array(stored.buffer), {
    byteStride,
    target: VERTICES,
  });
  return {
    bufferView,
    componentType,
    type,
    normalized,
    name,
    count,
    ...(like.min && { min, max }),
  };
}

export function indexAccessor(document: Document, indices: Numbers, vertices: number): Json {
  const componentType = vertices < 2 ** 16 ? UNSIGNED_SHORT : UNSIGNED_INT;
  const stored = new KINDS[componentType](indices);
  const bufferView = document.addView(new Uint8Array(stored.buffer), { target: INDICES });
  return { bufferView, componentType, type: "SCALAR", count: indices.length };
}
