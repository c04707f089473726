// Draw one copy's baked light from its kernels into an image. docs/light.md has the format.

import { type Triangles, unpack } from "../decoder/container.js";
import { UnsuitableError } from "../decoder/errors.js";
import { slotsFor } from "../tables/slots.js";
import { Tables } from "../tables/tables.js";
import { inTexels, type Page, pagesOf } from "./atlas.js";
import { Painter, STEPS } from "./painter.js";

/** The texels of a file's light: so many for each kernel, and at least so many in all. */
const TEXELS_A_KERNEL = 100;
const LEAST_TEXELS = 1e6;
/** A copy with few kernels or none still needs some texels. */
const LEAST_KERNELS = 8;

export interface LightRequest {
  data: Uint8Array;
  mesh: Triangles;
  positions?: string;
  texels: number;
}

export interface LightMap {
  page: Page;
  /** Three bytes of encoded light for each texel. */
  texels: Uint8Array;
  /** Four numbers for each corner, of which the first two are its place in texels. */
  places: Float32Array;
}

/** Returns how many texels each of a file's lights gets, given their counts of kernels. */
export function shareTexels(kernels: number[]): number[] {
  const total = kernels.reduce((sum, count) => sum + count + LEAST_KERNELS, 0);
  const rate = Math.max(TEXELS_A_KERNEL, LEAST_TEXELS / total);
  return kernels.map((count) => rate * (count + LEAST_KERNELS));
}

export function drawLightMap(request: LightRequest): LightMap {
  const layout = slotsFor([unpack(request.data).header], new Set(["colour"]));
  const tables = new Tables({ ...request, layout });
  const pages = pagesOf(tables, request);
  if (tables.panels.wraps.length) throw new UnsuitableError("Light cannot lie on sheets.");
  const toBytes = Uint8Array.from(
    { length: 3 * (STEPS + 1) },
    (_, i) => (255 * (i % (STEPS + 1))) / STEPS + 0.5,
  );
  const { texels } = new Painter(tables, pages[0], toBytes);
  return { page: pages[0], texels, places: inTexels(tables, pages) };
}
