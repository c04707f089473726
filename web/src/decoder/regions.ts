// A region is a rectangle of cells: around one carrier, or over a whole sheet.

import { within } from "./errors.js";
import { CLAMPED, type Instancing } from "./instancing.js";
import { areaOf, following, sideLength } from "./surface.js";

// In mean distances between kernels.
const CELL_SIZE = 0.6;
const MAX_CELLS_ALONG = 4096;
const MAX_LISTS = 2 ** 26;

export interface Region {
  width: number;
  height: number;
  columns: number;
  rows: number;
  firstList: number;
  /** Its first carrier. */
  carrier: number;
  /** Where a lone carrier's top corner is. */
  apex: number;
  /** On a sheet: the cells along a square's side. A cell there has a list for either triangle. */
  perSquare: number;
  /** Bit 0 and 1: whether x and y repeat. */
  wraps: number;
}

/** Turns each lone carrier, in its plane, so that its longest side is its region's bottom. */
export function layOut({ carriers, plainCarriers, sheets }: Instancing, kernels: number) {
  const { corners } = carriers;
  let area = 0;
  for (let face = 0; face < carriers.faces; face++) area += areaOf(carriers, face);
  within(area, 1e-300, Infinity, "the prototypes' area");
  const cell = CELL_SIZE * Math.sqrt(area / Math.max(kernels, 1));
  const cellsAlong = (length: number) =>
    Math.min(Math.max(Math.ceil(length / cell), 1), MAX_CELLS_ALONG);
  const regions: Region[] = [];
  let lists = 0;
  const add = (
    width: number,
    height: number,
    columns: number,
    rows: number,
    carrier: number,
    apex: number,
    perSquare = 0,
    wraps = 0,
  ) => {
    regions.push({
      width,
      height,
      columns,
      rows,
      firstList: lists,
      carrier,
      apex,
      perSquare,
      wraps,
    });
    lists = within(
      lists + columns * rows * (perSquare ? 2 : 1),
      0,
      MAX_LISTS,
      "the count of cells",
    );
  };
  for (let face = 0; face < plainCarriers; face++) {
    let side = 3 * face;
    for (let other = side + 1; other < 3 * face + 3; other++) {
      if (sideLength(carriers, other) > sideLength(carriers, side)) side = other;
    }
    const width = sideLength(carriers, side);
    const head = 2 * following(side);
    const tip = 2 * following(following(side));
    const dot =
      (corners[head] - corners[2 * side]) * (corners[tip] - corners[2 * side]) +
      (corners[head + 1] - corners[2 * side + 1]) * (corners[tip + 1] - corners[2 * side + 1]);
    const height = (2 * areaOf(carriers, face)) / width || 0;
    corners.fill(0, 6 * face, 6 * face + 6);
    corners[head] = width;
    corners[tip] = dot / width || 0;
    corners[tip + 1] = height;
    add(width || 1e-30, height || 1e-30, cellsAlong(width), cellsAlong(height), face, corners[tip]);
  }
  for (const { columns, rows, side, modes, first } of sheets) {
    const perSquare = cellsAlong(side);
    const wraps = Number(modes[0] !== CLAMPED) + 2 * Number(modes[1] !== CLAMPED);
    add(
      columns * side,
      rows * side,
      columns * perSquare,
      rows * perSquare,
      first,
      0,
      perSquare,
      wraps,
    );
  }
  const regionOf = new Int32Array(carriers.faces).map((_, face) => face);
  sheets.forEach(({ first }, number) => {
    regionOf.fill(plainCarriers + number, first);
  });
  return { regions, regionOf, lists, cell };
}

/** The list that serves a point inside a region. */
export function listAt(region: Region, x: number, y: number): number {
  const { columns, rows, perSquare } = region;
  const across = (x / region.width) * columns;
  const up = (y / region.height) * rows;
  const column = Math.min(Math.max(Math.floor(across), 0), columns - 1);
  const row = Math.min(Math.max(Math.floor(up), 0), rows - 1);
  if (!perSquare) return region.firstList + row * columns + column;
  const isUpper = up - row + (row % perSquare) > across - column + (column % perSquare);
  return region.firstList + 2 * (row * columns + column) + Number(isUpper);
}
