// PNG files without compression: they never leave the page, and deflating them would take seconds.

import { zlibSync } from "fflate";
import { crc32 } from "../decoder/container.js";

const SIGNATURE = [137, 80, 78, 71, 13, 10, 26, 10];
const [RGB, RGBA] = [2, 6];
/** A chunk's length, name and checksum. */
const CHUNK_FRAME = 12;

/** Each of the `rows` is a zero, which names no filter, and then 3 or 4 bytes for each texel. */
export function png(
  rows: Uint8Array,
  width: number,
  height: number,
  components: number,
): Uint8Array {
  const head = new DataView(new ArrayBuffer(13));
  head.setUint32(0, width);
  head.setUint32(4, height);
  head.setUint8(8, 8);
  head.setUint8(9, components === 4 ? RGBA : RGB);
  const chunks = Object.entries({
    IHDR: new Uint8Array(head.buffer),
    IDAT: zlibSync(rows, { level: 0 }),
    IEND: new Uint8Array(),
  });
  const length = chunks.reduce(
    (sum, [, data]) => sum + CHUNK_FRAME + data.length,
    SIGNATURE.length,
  );
  const file = new Uint8Array(length);
  const words = new DataView(file.buffer);
  file.set(SIGNATURE);
  let at = SIGNATURE.length;
  for (const [name, data] of chunks) {
    words.setUint32(at, data.length);
    file.set(new TextEncoder().encode(name), at + 4);
    file.set(data, at + 8);
    words.setUint32(at + 8 + data.length, crc32(file.subarray(at + 4, at + 8 + data.length)));
    at += CHUNK_FRAME + data.length;
  }
  return file;
}
