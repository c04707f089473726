// Where each panel lies in an image. The plain panels share one; a sheet has its own, which repeats.

import { clamp } from "../decoder/arrays.js";
import { HKTexError } from "../decoder/errors.js";
import { FRAME } from "../tables/panels.js";
import type { Tables } from "../tables/tables.js";

/** How many texels a mesh's surface gets, unless `size` sets the side of its images. */
export interface Allowance {
  texels: number;
  size?: number;
}

/** A panel's box in an image, gutter included. All is in texels. */
export interface Island {
  panel: number;
  left: number;
  top: number;
  width: number;
  height: number;
  /** From a place to the box: three slopes and an offset for x, and the same for y. */
  frame: number[];
}

export interface Page {
  width: number;
  height: number;
  islands: Island[];
  /** In bits 0 and 1: whether x and y repeat. */
  wraps: number;
}

const MOST_SIDE = 4096;
/** Boxes start on multiples of this, so that the first mip levels keep them apart. */
const BLOCK = 4;
/** A large island is seen from further away, at a coarser mip level, so its gutter is wider. */
const [LEAST_GUTTER, GUTTER_SHARE, MOST_GUTTER] = [1, 1 / 10, 16];
const SHRINK = 0.95;

const inBlocks = (length: number) => BLOCK * Math.ceil(length / BLOCK);

/** Returns each panel's texels to a unit of length. One whose kernels crowd gets more. */
function densities({ cells, panels, space }: Tables, texels: number): Float64Array {
  const wishes = new Float64Array(panels.count);
  let wished = 0;
  for (let panel = 0; panel < panels.count; panel++) {
    let parts = 0;
    let crowding = 0;
    for (let cell = cells.firsts[panel]; cell < cells.firsts[panel + 1]; cell++) {
      parts += cells.splits[cell] ** 2;
      crowding += cells.splits[cell] ** 4;
    }
    wishes[panel] = (crowding / parts) ** 0.25;
    for (let next = panels.starts[panel]; next < panels.starts[panel + 1]; next++)
      wished += space.areas[panels.order[next]] * wishes[panel] ** 2;
  }
  return wishes.map((wish) => wish * Math.sqrt(texels / wished));
}

/** Returns a box in whose middle a panel lies, at so many texels to a unit along each axis. */
function islandOf({ panels }: Tables, panel: number, box: number[], scales: number[]): Island {
  const frame = Array.from(panels.frames.subarray(FRAME * panel, FRAME * (panel + 1)));
  for (let axis = 0; axis < 2; axis++) {
    for (let i = 0; i < 4; i++) frame[4 * axis + i] *= scales[axis];
    frame[4 * axis + 3] += (box[axis] - panels.sizes[2 * panel + axis] * scales[axis]) / 2;
  }
  return { panel, left: 0, top: 0, width: box[0], height: box[1], frame };
}

function withGutter(tables: Tables, panel: number, density: number, least: number): Island {
  const lengths = [0, 1].map((axis) => tables.panels.sizes[2 * panel + axis] * density);
  const gutter = clamp(GUTTER_SHARE * Math.min(...lengths), least, MOST_GUTTER);
  const box = lengths.map((length) => inBlocks(length + 2 * gutter));
  return islandOf(tables, panel, box, [density, density]);
}

/** Lay the islands out in shelves, the tallest first. Returns the height that they take. */
function shelve(islands: Island[], width: number): number {
  // The sort is stable. So small panels stay beside those of the same part, whose colours are like theirs.
  islands.sort((one, other) => other.height - one.height);
  const shelves: { top: number; used: number }[] = [];
  let firstOpen = 0;
  let height = 0;
  for (const island of islands) {
    if (island.width > width) return Infinity;
    while (firstOpen < shelves.length && shelves[firstOpen].used + BLOCK > width) firstOpen++;
    let number = firstOpen;
    while (number < shelves.length && shelves[number].used + island.width > width) number++;
    if (number === shelves.length) {
      shelves.push({ top: height, used: 0 });
      height += island.height;
    }
    island.top = shelves[number].top;
    island.left = shelves[number].used;
    shelves[number].used += island.width;
  }
  return height;
}

function plainPage(tables: Tables, wanted: Float64Array, texels: number, size?: number): Page {
  const count = tables.panels.firstSheet;
  const most = size ?? Math.max(MOST_SIDE, inBlocks(2 * BLOCK * Math.sqrt(count)));
  if (count > Math.floor(most / BLOCK) ** 2)
    throw new HKTexError(`A mesh has ${count} flat pieces, which need a "size" over ${size}.`);
  for (let scale = 1; ; scale *= SHRINK) {
    // A sliver is seen at the mip level of its neighbours, so it gets the gutter of a usual island.
    const usual = clamp(
      GUTTER_SHARE * scale * Math.sqrt(texels / count),
      LEAST_GUTTER,
      MOST_GUTTER,
    );
    const islands = Array.from({ length: count }, (_, panel) =>
      withGutter(tables, panel, scale * wanted[panel], usual),
    );
    const area = islands.reduce((sum, { width, height }) => sum + width * height, 0);
    const widest = islands.reduce((longest, { width }) => Math.max(longest, width), 0);
    if (area > most * most) continue;
    const width = size ?? Math.min(Math.max(inBlocks(1.1 * Math.sqrt(area)), widest), most);
    const height = shelve(islands, width);
    if (height <= most) return { width, height: size ?? height, islands, wraps: 0 };
  }
}

/** Returns the page of the plain panels, if there are any, and then one for each sheet. */
export function pagesOf(tables: Tables, { texels, size }: Allowance): Page[] {
  const { firstSheet, wraps, sizes } = tables.panels;
  const wanted = densities(tables, size ? size * size : texels);
  const sheets = wraps.map((own, sheet) => {
    const panel = firstSheet + sheet;
    const lengths = [sizes[2 * panel], sizes[2 * panel + 1]];
    // A power of two halves evenly, so every mip level repeats without a seam.
    const box = lengths.map(
      (length) =>
        size ?? clamp(2 ** Math.round(Math.log2(length * wanted[panel])), BLOCK, MOST_SIDE),
    );
    const scales = box.map((side, axis) => side / lengths[axis]);
    return {
      width: box[0],
      height: box[1],
      islands: [islandOf(tables, panel, box, scales)],
      wraps: own,
    };
  });
  return firstSheet
    ? [plainPage(tables, wanted, size ? size * size : texels, size), ...sheets]
    : sheets;
}

/** Returns four numbers for each corner: its x and y in texels, 1 if its face is mirrored, and its page. */
export function inTexels(tables: Tables, pages: Page[]): Float32Array {
  const islands: [Island, number][] = [];
  for (const [number, page] of pages.entries())
    for (const island of page.islands) islands[island.panel] = [island, number];
  const places = tables.places();
  for (let at = 0; at < places.length; at += 4) {
    const [{ frame, left, top }, page] = islands[places[at + 3]];
    const [x, y, z] = [places[at], places[at + 1], places[at + 2]];
    places[at] = left + frame[0] * x + frame[1] * y + frame[2] * z + frame[3];
    places[at + 1] = top + frame[4] * x + frame[5] * y + frame[6] * z + frame[7];
    places[at + 3] = page;
  }
  // A face and its mirror image have opposite tangents, so they may not share a vertex.
  for (let at = 0; at < places.length; at += 12) {
    const turn =
      (places[at + 4] - places[at]) * (places[at + 9] - places[at + 1]) -
      (places[at + 5] - places[at + 1]) * (places[at + 8] - places[at]);
    places[at + 2] = places[at + 6] = places[at + 10] = Number(turn < 0);
  }
  return places;
}
