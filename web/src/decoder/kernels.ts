// The payload's codes, as kernels.

import { clamp } from "./arrays.js";
import { type Header, widthOf } from "./container.js";
import { allWithin, ensure, within } from "./errors.js";
import type { Instancing } from "./instancing.js";
import type { Streams } from "./streams.js";
import { patchesOf, radialCycles, type Surface, sideLength } from "./surface.js";

const MAX_LEVEL = 10;
const ROUNDING_POINT = 0.4937;
// Kernels over a point, and pairs of a kernel with a face or a cell. Only past both is a file refused.
const USUAL_OVERLAP = 64;
const MAX_PAIRS = 3e7;
const OPPONENT = [
  [1, 1, 1],
  [1, 0, -1],
  [-1, 2, -1],
].map((row) => row.map((entry) => entry / Math.hypot(...row)));

export interface Kernels {
  count: number;
  /** The carrier from whose centroid each source is reached. */
  homes: Float64Array;
  /** In the frame of that carrier. */
  angles: Float64Array;
  /** From the centroid, along and across the axis. */
  offsets: [Float64Array, Float64Array];
  along: Float64Array;
  across: Float64Array;
  sharpness: Float64Array;
  /** Row by row. Vectors are along the kernel's own axes. */
  values: Float32Array;
}

/** The carriers with their seams, and the base values of each. */
export function readBases(
  streams: Streams,
  { carriers, plainCarriers }: Instancing,
  width: number,
) {
  const [seams, patches] = [3 * plainCarriers, carriers.faces].map((limit) =>
    streams.rising(
      within(streams.number(), 0, limit, "a seam or a patch"),
      limit,
      "a seam or a patch",
    ),
  );
  const steps = within(streams.number(), 1, 65535, "the base step");
  const bases = new Float32Array((patches.length + 1) * width);
  for (let channel = 0; channel < width; channel++) {
    allWithin(streams.column(patches.length + 1), 0, steps, "a base value").forEach((code, row) => {
      bases[row * width + channel] = code / steps;
    });
  }
  const surface: Surface = { ...carriers, radial: radialCycles(carriers.welded, seams) };
  const rows = new Int32Array(carriers.faces);
  patches.forEach((patch, index) => {
    rows[patch] = index + 1;
  });
  return { surface, bases, baseRows: patchesOf(surface).map((patch) => rows[patch]) };
}

function readValues(streams: Streams, header: Header, levels: Float64Array): Float32Array {
  const width = widthOf(header);
  const scalars = width - 2 * header.vectors;
  const values = new Float32Array(levels.length * width);
  for (let channel = 0; channel < width; channel++) {
    let row: number[] = Array.from({ length: width }, (_, column) => Number(column === channel));
    if (channel < scalars && header.basis.length)
      row = header.basis[channel].map((entry) => entry / 64);
    else if (channel < 3 && scalars >= 3) row = OPPONENT[channel];
    const weight = within(streams.number(), 0, 4, "a prediction weight");
    const residuals = streams.column(levels.length, (kernel) => levels[kernel]);
    for (let kernel = 0, previous = 0; kernel < levels.length; kernel++) {
      const steps = 1 << levels[kernel];
      const code = within(
        residuals[kernel] + Math.floor((weight * previous * steps) / 4 + 0.5),
        -(2 ** 20),
        2 ** 20,
        "a colour",
      );
      previous = code / steps;
      for (let column = 0; column < row.length; column++)
        values[kernel * width + column] += previous * row[column];
    }
  }
  return values;
}

/** A few bytes can describe kernels that would take hours to place or to list. */
function checkCost({ count, along, across, offsets }: Kernels, surface: Surface) {
  const elements = count + surface.faces;
  let longest = 0;
  for (let side = 0; side < 3 * surface.faces; side++)
    longest = Math.max(longest, sideLength(surface, side));
  let overlap = 0;
  for (let i = 0; i < count; i++) {
    overlap +=
      Math.min(2 * along[i] + elements ** -0.5, 1) * Math.min(2 * across[i] + elements ** -0.5, 1);
    const outside = Math.max(
      Math.abs(offsets[0][i]) - 100 * along[i],
      Math.abs(offsets[1][i]) - 100 * across[i],
    );
    within(outside, -Infinity, 2 * longest, "a kernel's place");
  }
  ensure(overlap <= USUAL_OVERLAP || overlap * elements <= MAX_PAIRS, "they overlap beyond reason");
}

export function readKernels(streams: Streams, header: Header, surface: Surface): Kernels {
  const count = header.kernels;
  const homes = streams.rising(count, surface.faces, "a kernel's face");
  const levels = allWithin(streams.column(count), 0, MAX_LEVEL, "a level");
  const shapeColumn = (contextOf = (kernel: number) => levels[kernel]) =>
    allWithin(streams.column(count, contextOf), -(2 ** 20), 2 ** 20, "a shape");
  const oldTurns = header.version < 3 ? shapeColumn() : undefined;
  const aspects = shapeColumn();
  const turns =
    oldTurns ?? shapeColumn((i) => 2 * levels[i] + Math.min((4 * aspects[i]) >> levels[i], 8));
  const sizes = shapeColumn();
  const sharpness = shapeColumn().map((code, i) =>
    Math.exp(clamp(0.5 + (4 * code) / (1 << levels[i]), 0.5, 5)),
  );
  const [xs, ys] = [0, 1].map((axis) =>
    streams.column(
      count,
      (i) => ((3 * (sizes[i] - axis * aspects[i])) >> (levels[i] + 1)) - levels[i],
    ),
  );
  const colourLevels = streams.column(
    count,
    (i) => (3 * (2 * sizes[i] - aspects[i])) >> (levels[i] + 1),
  );
  const values = readValues(streams, header, allWithin(colourLevels, 0, MAX_LEVEL, "a level"));
  streams.finish();

  const angles = new Float64Array(count);
  const along = new Float64Array(count);
  const across = new Float64Array(count);
  for (let i = 0, lastX = 0, lastY = 0; i < count; i++) {
    const step = 1 / (1 << levels[i]);
    const logAspect = clamp(aspects[i] * step, 0, 12);
    const logAlong = clamp(sizes[i] * step, -16, 2);
    along[i] = Math.exp(logAlong);
    across[i] = Math.exp(logAlong - logAspect);
    angles[i] = (turns[i] * step) / (Math.sinh(logAspect) + 0.25);
    const cos = Math.cos(angles[i]);
    const sin = Math.sin(angles[i]);
    if (homes[i] !== homes[i - 1]) lastX = lastY = 0;
    // An offset is coded against the lattice point nearest to the face's previous source.
    const predictedX = Math.floor((lastX * cos + lastY * sin) / (along[i] * step) + ROUNDING_POINT);
    const predictedY = Math.floor(
      (lastY * cos - lastX * sin) / (across[i] * step) + ROUNDING_POINT,
    );
    xs[i] = (xs[i] + predictedX) * along[i] * step;
    ys[i] = (ys[i] + predictedY) * across[i] * step;
    lastX = xs[i] * cos - ys[i] * sin;
    lastY = xs[i] * sin + ys[i] * cos;
  }
  const kernels: Kernels = {
    count,
    homes,
    angles,
    offsets: [xs, ys],
    along,
    across,
    sharpness,
    values,
  };
  checkCost(kernels, surface);
  return kernels;
}
