// The outer layer of a .hktex file. docs/file-format.md specifies all of this folder.

import { inflateSync } from "fflate";
import type { Header, Triangles } from "../../types/records.js";
import {
  ensure,
  HKTexError,
  MAX_CHANNELS,
  MAX_KERNELS,
  MAX_TRIANGLES,
  UnsuitableError,
  within,
} from "./errors.js";

const VERSION = 3;
const MAGIC = "HKTEX\x1a";
const MAX_HEADER_BYTES = 1 << 20;
const PREFIX_BYTES = 24;
// An embedded mesh may inflate to this many bytes, and so many times its own.
const FREE_MESH_BYTES = 32 << 20;
const MOST_MESH_RATIO = 500;

export type { Header, Triangles };

const CRC_TABLE = Int32Array.from({ length: 256 }, (_, byte) => {
  for (let bit = 0; bit < 8; bit++) byte = (byte >>> 1) ^ (byte & 1 ? 0xedb88320 : 0);
  return byte;
});

export function crc32(bytes: Uint8Array): number {
  let crc = -1;
  for (let i = 0; i < bytes.length; i++) crc = (crc >>> 8) ^ CRC_TABLE[(crc ^ bytes[i]) & 255];
  return ~crc >>> 0;
}

/** A few bytes cannot grow past `limit`. */
function inflated(bytes: Uint8Array, limit: number): Uint8Array {
  // Deflate cannot shrink by more than this. With a buffer of its own, fflate takes no more memory.
  let whole: Uint8Array = new Uint8Array(Math.min(limit, 1032 * bytes.length) + 1);
  try {
    whole = inflateSync(bytes, { out: whole });
  } catch {
    ensure(false, "a compressed part is invalid");
  }
  ensure(whole.length <= limit, "a compressed part is too long");
  return whole;
}

export const widthOf = (header: Header) =>
  header.channels.reduce((sum, [, width]) => sum + width, 0);

function checked(header: Header): Header {
  const whole = (value: number, low: number, high: number, what: string) =>
    within(Number.isInteger(value) ? value : Number.NaN, low, high, what);
  const faces = whole(header.mesh.faces, 1, MAX_TRIANGLES, "the count of triangles");
  whole(header.kernels, 0, MAX_KERNELS, "the count of kernels");
  whole(header.copies, 0, faces - 1, "the count of instances");
  whole(header.sheets, 0, 1000, "the count of sheets");
  whole(header.vectors, 0, header.channels.length - 1, "the count of vectors");
  header.channels.forEach(([name, width], index) => {
    const isVector = index >= header.channels.length - header.vectors;
    ensure(typeof name === "string", "a name is not text");
    whole(width, isVector ? 2 : 1, isVector ? 2 : MAX_CHANNELS, "a channel's width");
  });
  const scalars =
    within(widthOf(header), 1, MAX_CHANNELS, "the count of channels") - 2 * header.vectors;
  for (const [low, high] of Object.values(header.ranges))
    ensure(-1e9 < low && low < high && high < 1e9, "a range is wrong");
  for (const row of header.basis) {
    ensure(row.length === scalars && header.basis.length === scalars, "the basis is wrong");
    for (const entry of row) whole(entry, -65535, 65535, "the basis");
  }
  const { shape, sketch } = header.mesh;
  ensure(
    shape.length === 4 && [...shape, ...(sketch ?? [])].every(Number.isFinite),
    "the fingerprint is wrong",
  );
  ensure((sketch?.length ?? 8) === 8, "the sketch is wrong");
  return header;
}

function parseHeader(bytes: Uint8Array, version: number): Header {
  const text = new TextDecoder().decode(inflated(bytes, MAX_HEADER_BYTES));
  try {
    const given = JSON.parse(text);
    if (given.model === "spectral") throw new UnsuitableError("Only the local model can be shown.");
    ensure(given.model === "local", "the model is unknown");
    const ranges = Object.assign(Object.create(null), given.ranges);
    return checked({ copies: 0, sheets: 0, vectors: 0, basis: [], ...given, ranges, version });
  } catch (error) {
    ensure(error instanceof HKTexError, "the header is invalid");
    throw error;
  }
}

export function unpack(data: Uint8Array) {
  const isOurs =
    data.length >= PREFIX_BYTES && String.fromCharCode(...data.subarray(0, 6)) === MAGIC;
  ensure(isOurs, "they are not a .hktex file");
  const view = new DataView(data.buffer, data.byteOffset, data.length);
  ensure(crc32(data.subarray(0, 20)) === view.getUint32(20, true), "a checksum does not match");
  const version = within(view.getUint16(6, true), 1, 65535, "the version");
  if (version > VERSION)
    throw new UnsuitableError(`Format version ${version} needs a newer hktex-three.`);
  let end = PREFIX_BYTES;
  const [header, payload, mesh] = [8, 12, 16].map((place) => {
    const start = end;
    end += view.getUint32(place, true);
    return data.subarray(start, end);
  });
  ensure(end + 4 === data.length, "they are truncated");
  ensure(
    crc32(data.subarray(PREFIX_BYTES, end)) === view.getUint32(end, true),
    "a checksum does not match",
  );
  return { header: parseHeader(header, version), payload, mesh };
}

function fromPlanes(planes: Uint8Array, size: number): ArrayBuffer {
  const bytes = new Uint8Array(planes.length);
  const count = planes.length / size;
  for (let i = 0; i < planes.length; i++)
    bytes[(i % count) * size + Math.floor(i / count)] = planes[i];
  return bytes.buffer;
}

export function embeddedMesh(part: Uint8Array, faces: number): Triangles {
  ensure(part.length > 5, "the mesh is cut short");
  const count = within(
    new DataView(part.buffer, part.byteOffset).getUint32(0, true),
    1,
    3 * MAX_TRIANGLES,
    "the count of vertices",
  );
  const size = part[4] & ~16;
  ensure(size === 4 || size === 8, "the positions have an unknown type");
  const first = 3 * count * size;
  const length = first + 12 * faces + (part[4] & 16 ? 18 * faces : 0);
  ensure(
    length <= FREE_MESH_BYTES + MOST_MESH_RATIO * part.length,
    "the mesh claims more than it holds",
  );
  const data = inflated(part.subarray(5), length);
  ensure(data.length === length, "the mesh is cut short");
  const axes = new (size === 4 ? Float32Array : Float64Array)(
    fromPlanes(data.subarray(0, first), size),
  );
  const positions = new Float64Array(3 * count).map(
    (_, i) => axes[(i % 3) * count + Math.floor(i / 3)],
  );
  const indices = new Int32Array(fromPlanes(data.subarray(first, first + 12 * faces), 4));
  for (let i = 1; i < indices.length; i++) indices[i] += indices[i - 1];
  return { positions, indices };
}
