// The regions that `KernelTexture`'s deprecated members speak of. Nothing else needs them.

import type { Layout, Region } from "../../types/records.js";
import { clamp } from "./arrays.js";
import type { Decoded } from "./decoded.js";
import { CLAMPED } from "./instancing.js";
import { areaOf, following, type Surface, sideLength } from "./surface.js";

/** In mean distances between kernels. */
const CELL_SIZE = 0.6;
const MOST_CELLS_ALONG = 4096;

/** A lone carrier's region has its longest side at the bottom. Returns that side's start and way. */
export function regionFrame(carriers: Surface, carrier: number) {
  let side = 3 * carrier;
  for (const other of [side + 1, side + 2])
    if (sideLength(carriers, other) > sideLength(carriers, side)) side = other;
  const width = sideLength(carriers, side);
  const [x, y] = carriers.corners.subarray(2 * side);
  const [headX, headY] = carriers.corners.subarray(2 * following(side));
  const [tipX, tipY] = carriers.corners.subarray(2 * following(following(side)));
  const cos = width ? (headX - x) / width : 1;
  const sin = width ? (headY - y) / width : 0;
  return { x, y, cos, sin, width, apex: (tipX - x) * cos + (tipY - y) * sin };
}

export function layOut({ carriers, instancing, header }: Decoded): Layout {
  const { plainCarriers, sheets } = instancing;
  let area = 0;
  for (let face = 0; face < carriers.faces; face++) area += areaOf(carriers, face);
  const cell = CELL_SIZE * Math.sqrt(area / Math.max(header.kernels, 1));
  const cellsAlong = (length: number) => clamp(Math.ceil(length / cell), 1, MOST_CELLS_ALONG);
  const regions: Region[] = [];
  let lists = 0;
  const add = (region: Omit<Region, "firstList">) => {
    regions.push({ ...region, firstList: lists });
    lists += region.columns * region.rows * (region.perSquare ? 2 : 1);
  };
  for (let carrier = 0; carrier < plainCarriers; carrier++) {
    const { width, apex } = regionFrame(carriers, carrier);
    const height = (2 * areaOf(carriers, carrier)) / width || 0;
    const cells = { columns: cellsAlong(width), rows: cellsAlong(height), perSquare: 0 };
    add({ width: width || 1e-30, height: height || 1e-30, ...cells, carrier, apex, wraps: 0 });
  }
  const regionOf = Int32Array.from({ length: carriers.faces }, (_, face) => face);
  for (const { columns, rows, side, modes, first } of sheets) {
    const perSquare = cellsAlong(side);
    const cells = { columns: columns * perSquare, rows: rows * perSquare, perSquare };
    const wraps = Number(modes[0] !== CLAMPED) + 2 * Number(modes[1] !== CLAMPED);
    regionOf.fill(regions.length, first);
    add({ width: columns * side, height: rows * side, ...cells, carrier: first, apex: 0, wraps });
  }
  return { regions, regionOf, lists, cell };
}
