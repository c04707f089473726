// A decoded texture as the three arrays that the shader reads.

import type { Header, Triangles } from "../decoder/container.js";
import { ensure, UnsuitableError } from "../decoder/errors.js";
import { FOOTPRINT } from "../decoder/table.js";
import { KernelTexture } from "../decoder/texture.js";
import { COUNT_BITS, FACE_TEXELS, ROW_BITS } from "./addressing.js";
import { Pyramids, pyramidSize } from "./pyramids.js";

const ROW = 1 << ROW_BITS;

export interface Request {
  data: Uint8Array;
  mesh: Triangles;
  /** For each triangle of the mesh, the texture's face, where those are in another order. */
  faces?: ArrayLike<number>;
  /** The hash of the very positions that the kernels were fitted to. */
  positions?: string;
}

export interface Tables {
  header: Header;
  /** Four floats a texel: each footprint's maps, and from `firstFace` on each triangle's record. */
  geometry: Float32Array;
  firstFace: number;
  /** For each list its start and count, and then the entries. */
  lists: Uint32Array;
  /** Rows of whole texels: the footprints' values, the bases, and the pyramids. */
  values: Float32Array;
  /** The texels of such a row. */
  stride: number;
  /** The usual side of a cell. */
  cell: number;
}

const wholeRows = (texels: number) => Math.max(Math.ceil(texels / ROW), 1) * ROW;

/** Write the two rows of the map that takes a triangle's corners to `places`. */
function writeMap(
  { positions, indices }: Triangles,
  triangle: number,
  places: Float64Array,
  record: Float32Array,
  at: number,
) {
  const a = 3 * indices[3 * triangle];
  const b = 3 * indices[3 * triangle + 1];
  const c = 3 * indices[3 * triangle + 2];
  let uu = 0;
  let uv = 0;
  let vv = 0;
  for (let i = 0; i < 3; i++) {
    uu += (positions[b + i] - positions[a + i]) ** 2;
    uv += (positions[b + i] - positions[a + i]) * (positions[c + i] - positions[a + i]);
    vv += (positions[c + i] - positions[a + i]) ** 2;
  }
  const determinant = uu * vv - uv * uv || Infinity;
  for (let axis = 0; axis < 2; axis++) {
    const toSecond = (places[2 + axis] - places[axis]) / determinant;
    const toThird = (places[4 + axis] - places[axis]) / determinant;
    let constant = places[axis];
    for (let i = 0; i < 3; i++) {
      record[at + 4 * axis + i] =
        (toSecond * vv - toThird * uv) * (positions[b + i] - positions[a + i]) +
        (toThird * uu - toSecond * uv) * (positions[c + i] - positions[a + i]);
      constant -= record[at + 4 * axis + i] * positions[a + i];
    }
    record[at + 4 * axis + 3] = constant;
  }
}

function inTextureOrder({ mesh, faces }: Request): Triangles {
  if (!faces) return mesh;
  const indices = new Int32Array(mesh.indices.length).fill(-1);
  for (let i = 0; i < indices.length; i++)
    indices[3 * faces[Math.floor(i / 3)] + (i % 3)] = mesh.indices[i];
  if (3 * faces.length !== indices.length)
    throw new UnsuitableError("The mesh has other triangles than its kernels.");
  ensure(!indices.includes(-1), "their list of faces is wrong");
  return { positions: mesh.positions, indices };
}

export function buildTables(request: Request): Tables {
  const texture = new KernelTexture(request.data, inTextureOrder(request), request.positions);
  const { table, layout, header, bases } = texture;
  const triangles = request.mesh.indices.length / 3;
  if (triangles !== header.mesh.faces)
    throw new UnsuitableError("The mesh has other triangles than its kernels.");

  const { width } = table;
  const stride = 4 * Math.ceil(width / 4);
  const starts = new Int32Array(layout.regions.length + 1).fill(table.count + bases.length / width);
  layout.regions.forEach((region, number) => {
    starts[number + 1] = starts[number] + pyramidSize(region);
  });
  const rows = starts[layout.regions.length];
  const listCount = layout.lists + table.entries.length;
  // Floats hold these addresses.
  if (Math.max(rows, listCount) >= 2 ** (32 - COUNT_BITS))
    throw new UnsuitableError("The texture is too large to be shown.");
  const values = new Float32Array(4 * wholeRows((rows * stride) / 4));
  for (let i = 0; i < table.count * width; i++)
    values[Math.floor(i / width) * stride + (i % width)] = table.values[i];
  for (let i = 0; i < bases.length; i++)
    values[(table.count + Math.floor(i / width)) * stride + (i % width)] = bases[i];
  new Pyramids(texture, values, stride, starts).fill();

  const lists = new Uint32Array(wholeRows(listCount));
  for (let list = 0; list < layout.lists; list++) {
    const count = Math.min(table.starts[list + 1] - table.starts[list], 2 ** COUNT_BITS - 1);
    lists[list] = (layout.lists + table.starts[list]) * 2 ** COUNT_BITS + count;
  }
  lists.set(table.entries, layout.lists);

  const firstFace = (table.count * FOOTPRINT) / 4;
  const geometry = new Float32Array(4 * wholeRows(firstFace + FACE_TEXELS * triangles));
  geometry.set(table.footprints.subarray(0, table.count * FOOTPRINT));
  const places = new Float64Array(6);
  for (let triangle = 0; triangle < triangles; triangle++) {
    const number = texture.regionOf(request.faces?.[triangle] ?? triangle, places);
    const region = layout.regions[number];
    const at = 4 * (firstFace + FACE_TEXELS * triangle);
    writeMap(request.mesh, triangle, places, geometry, at);
    const base = table.count + texture.baseRows[region.carrier];
    geometry.set(
      [
        region.width,
        region.height,
        region.columns,
        region.rows,
        region.firstList,
        starts[number],
        base,
        4 * region.perSquare + region.wraps,
      ],
      at + 8,
    );
  }
  return { header, geometry, firstFace, lists, values, stride: stride / 4, cell: layout.cell };
}
