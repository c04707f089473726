// The one texture that holds the tables of all a file's meshes, so that they can share materials.

import { DataArrayTexture, RGBAIntegerFormat, UnsignedIntType } from "three";
import type { Slots } from "../tables/slots.js";
import type { Block } from "./block.js";
import { PANEL_TEXELS, ROW_BITS } from "./layout.js";

const ROW = 2 ** ROW_BITS;
// WebGL2 promises no more rows, and no more layers.
const MOST_ROW_BITS = 11;
const MOST_LAYERS = 256;
const MOST_BYTES = 16 * ROW * 2 ** MOST_ROW_BITS * MOST_LAYERS;

function textureOf(words: Uint32Array<ArrayBuffer>, rows: number): DataArrayTexture {
  const texture = new DataArrayTexture(words, ROW, rows, words.length / (4 * ROW * rows));
  Object.assign(texture, { format: RGBAIntegerFormat, type: UnsignedIntType, needsUpdate: true });
  return texture;
}

export class Store {
  readonly uniforms = {
    hktexTables: { value: textureOf(new Uint32Array(4 * ROW), 1) },
    hktexRowBits: { value: 0 },
  };

  constructor(readonly layout: Slots[]) {}

  /** Take the meshes' blocks. Returns each one's first panel, and its share of the texture's bytes. */
  fill(blocks: Block[]): { firstPanel: number; bytes: number }[] {
    const sizes = blocks.map(({ panels, words }) => panels.length + words.length);
    const total = sizes.reduce((sum, size) => sum + size, 0);
    if (4 * total > MOST_BYTES)
      throw new RangeError("The kernels need more than 2 GB of video memory.");
    const rowBits = Math.max(Math.ceil(Math.log2(total / (4 * ROW * MOST_LAYERS))), 0);
    const layer = 4 * ROW * 2 ** rowBits;
    const all = new Uint32Array(Math.max(Math.ceil(total / layer), 1) * layer);
    let nextPanel = 0;
    let nextBlock = blocks.reduce((sum, { panels }) => sum + panels.length, 0);
    const placed = blocks.map(({ panels, words }, number) => {
      for (let at = 0; at < panels.length; at += 4 * PANEL_TEXELS) panels[at + 9] = nextBlock / 4;
      const firstPanel = nextPanel / (4 * PANEL_TEXELS);
      all.set(panels, nextPanel);
      all.set(words, nextBlock);
      nextPanel += panels.length;
      nextBlock += words.length;
      return { firstPanel, bytes: Math.round((all.byteLength * sizes[number]) / total) };
    });
    this.dispose();
    this.uniforms.hktexTables.value = textureOf(all, 2 ** rowBits);
    this.uniforms.hktexRowBits.value = rowBits;
    return placed;
  }

  /** Free the video memory. It is filled again if a material still draws. */
  dispose() {
    this.uniforms.hktexTables.value.dispose();
  }
}
