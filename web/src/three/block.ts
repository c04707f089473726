// One mesh's tables as the words that the shader reads. layout.ts has their layout.

import { clamp } from "../decoder/arrays.js";
import { UnsuitableError } from "../decoder/errors.js";
import { U, V } from "../tables/affine.js";
import { CLIP_STEPS } from "../tables/cells.js";
import { FRAME } from "../tables/panels.js";
import { CENTRE, CLIP, GAIN, SHARPNESS, VALUES } from "../tables/records.js";
import { type Split, split } from "../tables/splitting.js";
import { type Request, Tables } from "../tables/tables.js";
import { COUNT_BITS, PANEL_TEXELS, SIZE_BITS, valueTexels } from "./layout.js";
import { Means, pyramidSize } from "./means.js";

const SPLIT = 2 ** COUNT_BITS - 1;
const LARGEST_HALF = 65504;

export interface BlockRequest extends Request {
  /** Each primitive's count of corners, and its first vertex, in the mesh of them all. */
  primitives: { corners: number; firstVertex: number }[];
}

export interface Block {
  /** Their block's address is still 0. */
  panels: Uint32Array;
  words: Uint32Array;
  /** Their panels count from this mesh's first. */
  primitives: Split[];
}

const float = new Float32Array(1);
const floatBits = new Uint32Array(float.buffer);

/** Returns the bits of the nearest half float, and leaves its value in `float`. */
function half(value: number): number {
  float[0] =
    Math.abs(value) < 2 ** -14 ? 0 : Math.max(Math.min(value, LARGEST_HALF), -LARGEST_HALF);
  if (!float[0]) return 0;
  const bits = (floatBits[0] + 0x1000) & ~0x1fff;
  floatBits[0] = bits;
  return ((bits >>> 16) & 0x8000) | ((((bits >>> 23) & 255) - 112) << 10) | ((bits >>> 13) & 1023);
}

class Packer {
  readonly words: Uint32Array;
  readonly panels: Uint32Array;
  private floats: Float32Array;
  private halves: Uint16Array;
  private baseTexels: number;
  /** For each record, its first texel. */
  private addresses: Int32Array;
  private meanWords: number;
  /** For each panel, the word of its first head. */
  private heads: Int32Array;
  private nextSplit: number;
  private firstEntry: number;

  constructor(private tables: Tables) {
    const { records, cells, panels, bases } = tables;
    this.baseTexels = valueTexels(records.width);
    let texel = (bases.length / records.width) * this.baseTexels;
    this.addresses = new Int32Array(records.count);
    for (let record = 0; record < records.count; record++) {
      if (records.rows[record * records.stride + CLIP] >= 0) texel++;
      this.addresses[record] = texel;
      texel += 1 + this.baseTexels;
    }
    // A power of two, so that no mean lies across the end of a texel.
    this.meanWords = 2 ** Math.ceil(Math.log2(Math.ceil(records.width / 4)));
    let used = 4 * texel;
    this.heads = new Int32Array(panels.count);
    for (let panel = 0; panel < panels.count; panel++) {
      const [columns, rows] = [cells.columns[panel], cells.rows[panel]];
      const alignment = Math.min(this.meanWords, 4);
      const means = Math.ceil((used + columns * rows) / alignment) * alignment;
      this.heads[panel] = means - columns * rows;
      used = means + this.meanWords * pyramidSize(columns, rows);
    }
    this.nextSplit = used;
    for (let cell = 0; cell < cells.splits.length; cell++)
      if (this.isSplit(cell)) used += cells.splits[cell] ** 2 + 2;
    this.firstEntry = used;
    used += cells.entries.length;
    if (used >= 2 ** (32 - COUNT_BITS)) throw new UnsuitableError("It is too large to be shown.");
    this.words = new Uint32Array(4 * Math.ceil(used / 4));
    this.floats = new Float32Array(this.words.buffer);
    this.halves = new Uint16Array(this.words.buffer);
    this.panels = new Uint32Array(4 * PANEL_TEXELS * panels.count);
    this.writeBases();
    this.writeRecords();
    this.writePanels();
  }

  private isSplit(cell: number): boolean {
    const { splits, starts, firstLists } = this.tables.cells;
    return splits[cell] > 1 || starts[firstLists[cell] + 1] - starts[firstLists[cell]] >= SPLIT;
  }

  private writeBases() {
    const { bases, feeds } = this.tables;
    const { width } = this.tables.records;
    const mask = feeds.reduce((all, { bit }) => all | bit, 0);
    for (let row = 0; row * width < bases.length; row++) {
      const at = 4 * row * this.baseTexels;
      this.words[at] = mask;
      this.words[at + 1] = this.meanWords;
      for (let i = 0; i < width; i++) this.halves[2 * at + 4 + i] = half(bases[row * width + i]);
    }
  }

  /** Neighbours round their shared corners alike, so their clips leave no gap. */
  private writeClip(at: number, face: number) {
    const { cells, panels, decoded } = this.tables;
    const panel = panels.of[face];
    const size = Math.max(cells.columns[panel], cells.rows[panel]);
    for (let i = 0; i < 6; i++)
      this.halves[2 * at + i] = clamp(cells.corners[6 * face + i] / size, 0, 1) * CLIP_STEPS + 0.5;
    for (let side = 0; side < 3; side++) {
      const beyond = Math.floor(decoded.carriers.radial[3 * face + side] / 3);
      const isBorder = beyond === face || panels.of[beyond] !== panel;
      this.words[at + 3] |= Number(isBorder) << side;
    }
  }

  private writeRecords() {
    const { halves } = this;
    const { rows, stride, width, count } = this.tables.records;
    for (let record = 0, from = 0; record < count; record++, from += stride) {
      const at = 4 * this.addresses[record];
      for (let axis = 0; axis < 2; axis++) {
        const map = from + (axis ? V : U);
        // The constant makes up for the rounding of the slopes, at the kernel's centre.
        let constant = rows[map + 3];
        for (let i = 0; i < 3; i++) {
          halves[2 * at + 3 * axis + i] = half(rows[map + i]);
          constant += (rows[map + i] - float[0]) * rows[from + CENTRE + i];
        }
        this.floats[at + 4 + axis] = constant;
      }
      halves[2 * at + 6] = half(rows[from + SHARPNESS]);
      const isClipped = rows[from + CLIP] >= 0;
      halves[2 * at + 7] = half(isClipped ? -rows[from + GAIN] : rows[from + GAIN]);
      if (isClipped) this.writeClip(at - 4, rows[from + CLIP]);
      for (let i = 0; i < width; i++) halves[2 * at + 12 + i] = half(rows[from + VALUES + i]);
    }
    const { entries } = this.tables.cells;
    for (let entry = 0; entry < entries.length; entry++)
      this.words[this.firstEntry + entry] = this.addresses[entries[entry]];
  }

  private headOf(cell: number): number {
    const { starts, splits, firstLists } = this.tables.cells;
    const list = firstLists[cell];
    if (!this.isSplit(cell))
      return (this.firstEntry + starts[list]) * 2 ** COUNT_BITS + starts[list + 1] - starts[list];
    const head = this.nextSplit * 2 ** COUNT_BITS + SPLIT;
    this.words[this.nextSplit++] = splits[cell];
    for (let part = 0; part <= splits[cell] ** 2; part++)
      this.words[this.nextSplit++] = this.firstEntry + starts[list + part];
    return head;
  }

  private writePanels() {
    const { cells, panels, baseRows } = this.tables;
    const frames = new Float32Array(this.panels.buffer);
    const bytes = new Uint8Array(this.words.buffer);
    const means = new Means(this.tables);
    for (let panel = 0; panel < panels.count; panel++) {
      const at = 4 * PANEL_TEXELS * panel;
      const [columns, rows] = [cells.columns[panel], cells.rows[panel]];
      const wraps = panel < panels.firstSheet ? 0 : panels.wraps[panel - panels.firstSheet];
      for (let i = 0; i < FRAME; i++) frames[at + i] = cells.frames[FRAME * panel + i];
      this.panels[at + 8] = columns | (rows << SIZE_BITS) | (wraps << (2 * SIZE_BITS));
      this.panels[at + 10] = this.heads[panel];
      this.panels[at + 11] = baseRows[panel] * this.baseTexels;
      for (let cell = 0; cell < columns * rows; cell++)
        this.words[this.heads[panel] + cell] = this.headOf(cells.firsts[panel] + cell);
      means.write(panel, bytes, 4 * (this.heads[panel] + columns * rows), 4 * this.meanWords);
    }
  }
}

export function buildBlock(request: BlockRequest): Block {
  const tables = new Tables(request);
  const { words, panels } = new Packer(tables);
  const places = tables.places();
  const indices = request.mesh.indices as Uint32Array;
  let start = 0;
  const primitives = request.primitives.map(({ corners, firstVertex }) => {
    const own = indices.subarray(start, start + corners).map((vertex) => vertex - firstVertex);
    start += corners;
    return split(own, places.subarray(4 * (start - corners), 4 * start));
  });
  return { panels, words, primitives };
}
