// A mesh's kernels as panels, cells and records, from which the shader's tables and images are made.

import { type Triangles, widthOf } from "../decoder/container.js";
import { type Decoded, decode } from "../decoder/decoded.js";
import { ensure, UnsuitableError } from "../decoder/errors.js";
import { CUTOFF, THRESHOLD } from "../decoder/profile.js";
import { checkSketch, positionsHash } from "../decoder/proofs.js";
import { Table } from "../decoder/table.js";
import { U, V } from "./affine.js";
import { Cells } from "./cells.js";
import { type Panels, panelShown, panelsOf } from "./panels.js";
import { CLIP, GAIN, REACH, Records, SHARPNESS, STEP_AT_NO_HEAT, VALUES } from "./records.js";
import { type Feed, feedsOf, type Slots } from "./slots.js";
import { type Space, shownAt, spaceOf } from "./space.js";

export interface Request {
  data: Uint8Array;
  mesh: Triangles;
  /** For each triangle of the mesh, the texture's face, where those are in another order. */
  faces?: ArrayLike<number>;
  /** The hash of the very positions that the kernels were fitted to. */
  positions?: string;
  layout: Slots[];
}

// The heat by the squared distance, and the sigmoid from -SIGMOID_END on, at so many steps a unit.
const HEAT_STEPS = 4096;
const SIGMOID_STEPS = 256;
const SIGMOID_END = 10;
const HEATS = Float32Array.from({ length: 4 * HEAT_STEPS }, (_, i) =>
  Math.exp(-(i + 0.5) / HEAT_STEPS),
);
const SIGMOIDS = Float32Array.from(
  { length: 2 * SIGMOID_END * SIGMOID_STEPS + 1 },
  (_, i) => 1 / (1 + Math.exp(SIGMOID_END - (i + 0.5) / SIGMOID_STEPS)),
);

function inTextureOrder({ mesh, faces }: Request): Triangles {
  if (!faces) return mesh;
  if (3 * faces.length !== mesh.indices.length)
    throw new UnsuitableError("The mesh has other triangles than its kernels.");
  const indices = new Int32Array(mesh.indices.length).fill(-1);
  for (let i = 0; i < indices.length; i++)
    indices[3 * faces[Math.floor(i / 3)] + (i % 3)] = mesh.indices[i];
  ensure(!indices.includes(-1), "their list of faces is wrong");
  return { positions: mesh.positions, indices };
}

export class Tables {
  readonly decoded: Decoded;
  readonly space: Space;
  readonly panels: Panels;
  readonly cells: Cells;
  readonly records: Records;
  readonly feeds: Feed[];
  /** The base values in their slots, row by row. */
  readonly bases: Float32Array;
  /** For each panel, its row of those. */
  readonly baseRows: Int32Array;
  private faces;

  constructor(request: Request) {
    const mesh = inTextureOrder(request);
    const decoded = decode(request.data, mesh);
    if (request.mesh.indices.length !== 3 * decoded.header.mesh.faces)
      throw new UnsuitableError("The mesh has other triangles than its kernels.");
    // Without the hash, only the exact table can prove that these are the fitted positions.
    if (decoded.triangles === mesh && request.positions !== positionsHash(mesh))
      checkSketch(decoded, new Table(decoded));
    this.decoded = decoded;
    this.faces = request.faces;
    this.feeds = feedsOf(decoded.header, request.layout);
    this.space = spaceOf(decoded);
    this.panels = panelsOf(decoded, this.space);
    this.cells = new Cells(decoded, this.space, this.panels);
    this.records = new Records(decoded, this.space, this.panels, this.cells, this.feeds);

    const { order, starts, count } = this.panels;
    this.baseRows = Int32Array.from(
      { length: count },
      (_, panel) => decoded.baseRows[order[starts[panel]]],
    );
    const [columns, slots] = [widthOf(decoded.header), this.records.width];
    this.bases = new Float32Array((decoded.bases.length / columns) * slots);
    for (let row = 0; row * columns < decoded.bases.length; row++) {
      for (const { first, width, column, scale, offset, isVector } of this.feeds) {
        for (let i = 0; i < width && !isVector; i++)
          this.bases[row * slots + first + i] =
            decoded.bases[row * columns + column + i] * scale + offset;
      }
    }
  }

  /** Returns, for each corner of the request's mesh, the place that it shows and its panel. */
  places(): Float32Array {
    const { decoded, space, panels, faces } = this;
    const places = new Float32Array(12 * decoded.header.mesh.faces);
    for (let triangle = 0; 12 * triangle < places.length; triangle++) {
      const face = faces ? faces[triangle] : triangle;
      const panel = panelShown(decoded, panels, face);
      for (let corner = 0; corner < 3; corner++) {
        const at = 12 * triangle + 4 * corner;
        for (let axis = 0; axis < 3; axis++)
          places[at + axis] = shownAt(decoded, space, 3 * face + corner, axis);
        places[at + 3] = panel;
      }
    }
    return places;
  }

  /** Write the slots' values at a place on a carrier, from one of its lists. They are not clamped. */
  blend(face: number, list: number, x: number, y: number, z: number, values: Float64Array) {
    const { rows, stride, width } = this.records;
    const { starts, entries } = this.cells;
    let coverage = 0;
    for (let i = 0; i < width; i++) values[i] = 0;
    for (let entry = starts[list], end = starts[list + 1]; entry < end; entry++) {
      const at = stride * entries[entry];
      const u = rows[at + U] * x + rows[at + U + 1] * y + rows[at + U + 2] * z + rows[at + U + 3];
      const v = rows[at + V] * x + rows[at + V + 1] * y + rows[at + V + 2] * z + rows[at + V + 3];
      const squared = u * u + v * v;
      if (!(squared < rows[at + REACH])) continue;
      if (rows[at + CLIP] >= 0 && rows[at + CLIP] !== face) continue;
      const argument = rows[at + SHARPNESS] * (HEATS[(squared * HEAT_STEPS) | 0] - THRESHOLD);
      const step =
        argument >= SIGMOID_END ? 1 : SIGMOIDS[((argument + SIGMOID_END) * SIGMOID_STEPS) | 0];
      const alpha = (step - rows[at + STEP_AT_NO_HEAT]) * rows[at + GAIN] - CUTOFF;
      if (!(alpha > 0)) continue;
      coverage += alpha;
      for (let i = 0; i < width; i++) values[i] += alpha * rows[at + VALUES + i];
    }
    const share = coverage > 1 ? 1 / coverage : 1;
    const base = width * this.baseRows[this.panels.of[face]];
    for (let i = 0; i < width; i++) values[i] = values[i] * share + this.bases[base + i];
  }
}
