// Which faces show other faces or sheets, and the triangles that carry the kernels.

import type { Header } from "./container.js";
import { allWithin, ensure, MAX_TRIANGLES, within } from "./errors.js";
import type { Streams } from "./streams.js";
import { following, type Surface } from "./surface.js";

export const CLAMPED = 0;
const JOINED = 2;
const AS_BEFORE = 1;
const RESIDUAL = 2;

export interface Sheet {
  columns: number;
  rows: number;
  modes: [number, number];
  /** Of a square. */
  side: number;
  bits: number;
  /** Its first triangle among the carriers. */
  first: number;
}

export interface Instancing {
  sheets: Sheet[];
  /** For each face: the carrier that it shows, or the complement (~) of its sheet's number. */
  shown: Int32Array;
  /** For each corner: the corner of its prototype that it stands for. */
  cornerOf: Int32Array;
  /** For each corner of a prototype on a sheet: its two codes. */
  codes: Float64Array;
  /** The prototypes on no sheet, and then the sheets' triangles. A sheet's lie in its own plane. */
  carriers: Pick<Surface, "faces" | "corners" | "welded">;
  plainCarriers: number;
  /** The face of the mesh that each plain carrier is. */
  kept: number[];
}

/** The corners of the faces on sheets as (tail, head, tip), and the three that guide each face. */
function route({ faces, radial, welded }: Surface, numbers: Int32Array) {
  const corners: number[] = [];
  const guides: number[] = [];
  const isVisited = new Uint8Array(faces);
  const from = (side: number) => [side, following(side), following(following(side))];
  for (let start = 0, root = -1, done = 0; start < faces; start++) {
    if (numbers[start] < 0 || isVisited[start]) continue;
    isVisited[start] = 1;
    corners.push(...from(3 * start));
    guides.push(...(root < 0 ? [-1, -1, -1] : from(3 * root)));
    for (root = start; done < corners.length; done += 3) {
      const face = Math.floor(corners[done] / 3);
      for (let side = 3 * face; side < 3 * face + 3; side++) {
        const other = radial[side];
        const beyond = Math.floor(other / 3);
        if (numbers[beyond] !== numbers[face] || isVisited[beyond]) continue;
        isVisited[beyond] = 1;
        const [tail, head, tip] = from(side);
        corners.push(...from(other));
        guides.push(...(welded[other] === welded[side] ? [tail, head, tip] : [head, tail, tip]));
      }
    }
  }
  return { corners, guides };
}

function readCodes(streams: Streams, surface: Surface, numbers: Int32Array): Float64Array {
  const { corners, guides } = route(surface, numbers);
  const lasts = new Int32Array(surface.welded.length).fill(-1);
  const earlier = corners.map((corner) => {
    const before = lasts[surface.welded[corner]];
    lasts[surface.welded[corner]] = corner;
    return before;
  });
  const contextOf = (row: number) => 2 * (row % 3) + Number(earlier[row] >= 0);
  const kinds = allWithin(streams.column(corners.length, contextOf), 0, RESIDUAL, "a corner");
  const given = corners.map((_, row) => row).filter((row) => kinds[row] === RESIDUAL);
  const codes = new Float64Array(6 * surface.faces);
  for (const axis of [0, 1]) {
    const residuals = streams.column(given.length, (index) => contextOf(given[index]));
    const at = (corner: number) => (corner < 0 ? 0 : codes[2 * corner + axis]);
    let used = 0;
    corners.forEach((corner, row) => {
      const role = row % 3;
      const tail = row - role;
      const guess =
        role === 0
          ? at(guides[tail])
          : at(corners[tail]) + at(guides[tail + 1]) - at(guides[role === 1 ? tail : tail + 2]);
      ensure(
        kinds[row] !== AS_BEFORE || earlier[row] >= 0,
        "a corner repeats one that has not come",
      );
      codes[2 * corner + axis] =
        kinds[row] === AS_BEFORE
          ? at(earlier[row])
          : guess + (kinds[row] === RESIDUAL ? residuals[used++] : 0);
    });
  }
  return allWithin(codes, -(2 ** 40), 2 ** 40, "a corner");
}

function readSheets(streams: Streams, count: number): Sheet[] {
  const limits = [
    [3, 256],
    [3, 256],
    [CLAMPED, JOINED],
    [CLAMPED, JOINED],
    [-80, 16],
    [0, 20],
  ];
  const [columns, rows, modeX, modeY, sizes, bits] = limits.map(([low, high]) =>
    allWithin(streams.column(count), low, high, "a sheet"),
  );
  return Array.from(sizes, (size, i) => ({
    columns: columns[i],
    rows: rows[i],
    modes: [modeX[i], modeY[i]],
    side: 2 ** (size / 4),
    bits: bits[i],
    first: 0,
  }));
}

function carriersOf(surface: Surface, kept: number[], sheets: Sheet[]) {
  let faces = kept.length;
  for (const sheet of sheets) {
    sheet.first = faces;
    faces += 2 * sheet.columns * sheet.rows;
  }
  within(faces - kept.length, 0, MAX_TRIANGLES, "the sheets' size");
  const corners = new Float64Array(6 * faces);
  const welded = new Int32Array(3 * faces);
  kept.forEach((face, row) => {
    for (let i = 0; i < 6; i++) corners[6 * row + i] = surface.corners[6 * face + i];
    for (let i = 0; i < 3; i++) welded[3 * row + i] = surface.welded[3 * face + i];
  });
  const steps = [0, 0, 1, 0, 1, 1, 1, 1, 0, 1, 0, 0];
  let firstVertex = surface.welded.length;
  for (const { columns, rows, modes, side, first } of sheets) {
    for (let i = 0; i < 6 * columns * rows; i++) {
      const square = Math.floor(i / 6);
      const x = (square % columns) + steps[2 * (i % 6)];
      const y = Math.floor(square / columns) + steps[2 * (i % 6) + 1];
      corners[6 * first + 2 * i] = x * side;
      corners[6 * first + 2 * i + 1] = y * side;
      welded[3 * first + i] =
        firstVertex +
        (modes[1] === JOINED ? y % rows : y) * (columns + 1) +
        (modes[0] === JOINED ? x % columns : x);
    }
    firstVertex += (rows + 1) * (columns + 1);
  }
  return { faces, corners, welded };
}

export function readInstancing(streams: Streams, header: Header, surface: Surface): Instancing {
  const { faces } = surface;
  const prototypes = new Int32Array(faces).map((_, face) => face);
  const cornerOf = new Int32Array(3 * faces).map((_, corner) => corner);
  const instances = streams.rising(header.copies, faces, "an instance");
  const shifts = streams.sums(header.copies);
  const orders = streams.sums(header.copies);
  instances.forEach((face, row) => {
    prototypes[face] = within(face + shifts[row], 0, faces - 1, "a prototype");
    const order = ((orders[row] % 6) + 6) % 6;
    for (let i = 0; i < 3; i++)
      cornerOf[3 * face + i] = 3 * prototypes[face] + ((order < 3 ? order + i : order - i) % 3);
  });
  const own = [...prototypes.keys()].filter((face) => prototypes[face] === face);
  ensure(
    own.length === faces - header.copies && prototypes.every((face) => prototypes[face] === face),
    "an instance has no prototype",
  );

  const sheets = readSheets(streams, header.sheets);
  const numbers = new Int32Array(faces).fill(-1);
  streams.sums(sheets.length ? own.length : 0).forEach((sum, row) => {
    numbers[own[row]] = within(sum - 1, -1, sheets.length - 1, "a face's sheet");
  });
  const codes = sheets.length ? readCodes(streams, surface, numbers) : new Float64Array();
  const kept = own.filter((face) => numbers[face] < 0);
  const shown = numbers.map((number) => ~number);
  kept.forEach((face, row) => {
    shown[face] = row;
  });
  const carriers = carriersOf(surface, kept, sheets);
  return {
    sheets,
    shown: prototypes.map((face) => shown[face]),
    cornerOf,
    codes,
    carriers,
    plainCarriers: kept.length,
    kept,
  };
}
