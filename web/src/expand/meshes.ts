// Give one mesh UVs, tangents and images in place of its kernels.

import { unpack } from "../decoder/container.js";
import { UnsuitableError } from "../decoder/errors.js";
import { columnOf, isNormal, slotsFor } from "../tables/slots.js";
import { type Split, split } from "../tables/splitting.js";
import { Tables } from "../tables/tables.js";
import { floatsOf, indexAccessor, read, readFloats, vertexAccessor } from "./accessors.js";
import { type Allowance, inTexels, type Page, pagesOf } from "./atlas.js";
import { type Document, type Json, KERNELS, type Mesh, type Primitive } from "./document.js";
import { Encoding, type Materials, PageMaps, type Shown } from "./materials.js";
import { Painter } from "./painter.js";
import { tangentsOf } from "./tangents.js";

const TRIANGLES = 4;
/** A mesh with few kernels or none still needs some texels. */
const LEAST_KERNELS = 8;

/** A primitive of triangles, and where its corners lie among those of the whole mesh. */
interface Part {
  primitive: Primitive;
  positions: Float32Array;
  corners: Uint32Array;
  firstCorner: number;
}

const dataOf = (document: Document, mesh: Mesh) =>
  document.view(mesh.extensions[KERNELS].bufferView);

export function kernelCount(document: Document, mesh: Mesh): number {
  try {
    return LEAST_KERNELS + unpack(dataOf(document, mesh)).header.kernels;
  } catch (error) {
    if (error instanceof UnsuitableError) return 0;
    throw error;
  }
}

export function partsOf(document: Document, mesh: Mesh): Part[] {
  let firstCorner = 0;
  const surfaces = mesh.primitives.filter(
    ({ mode = TRIANGLES, attributes }) => mode === TRIANGLES && "POSITION" in attributes,
  );
  return surfaces.map((primitive) => {
    const positions = readFloats(document, primitive.attributes.POSITION);
    const all =
      primitive.indices === undefined
        ? Uint32Array.from({ length: positions.length / 3 }, (_, vertex) => vertex)
        : new Uint32Array(read(document, primitive.indices));
    const corners = all.subarray(0, all.length - (all.length % 3));
    firstCorner += corners.length;
    return { primitive, positions, corners, firstCorner: firstCorner - corners.length };
  });
}

export function jointTriangles(parts: Part[]) {
  const positions = new Float32Array(parts.reduce((sum, part) => sum + part.positions.length, 0));
  const indices = new Uint32Array(parts.reduce((sum, part) => sum + part.corners.length, 0));
  let firstVertex = 0;
  for (const part of parts) {
    positions.set(part.positions, 3 * firstVertex);
    indices.set(
      part.corners.map((vertex) => vertex + firstVertex),
      part.firstCorner,
    );
    firstVertex += part.positions.length / 3;
  }
  return { positions, indices };
}

/** Returns those of a part's triangles that lie on a page, with their vertices split. */
export function onPage({ corners, firstCorner }: Part, places: Float32Array, page: number): Split {
  const vertices = new Uint32Array(corners.length);
  const own = new Float32Array(4 * corners.length);
  let count = 0;
  for (let corner = 0, at = 4 * firstCorner; corner < corners.length; corner++, at += 4) {
    if (places[at + 3] !== page) continue;
    for (let i = 0; i < 4; i++) own[4 * count + i] = places[at + i];
    vertices[count++] = corners[corner];
  }
  return split(vertices.subarray(0, count), own);
}

/** Returns a primitive of these triangles, with UVs in the first set that is free. */
export function withUvs(
  document: Document,
  part: Part,
  triangles: Split,
  page: Page,
  shown: Shown,
) {
  const { primitive, positions } = part;
  const { rows, indices, places } = triangles;
  const add = (accessor: Json) => document.add("accessors", accessor);
  const hasRelief = Object.keys(shown).some(isNormal);
  const isReplaced = (name: string) =>
    (name === "COLOR_0" && "colour" in shown) || (name === "TANGENT" && hasRelief);
  const taken = (accessors: Record<string, number>) => {
    const kept = Object.entries(accessors).filter(([name]) => !isReplaced(name));
    return Object.fromEntries(
      kept.map(([name, index]) => {
        const like = document.json.accessors[index];
        return [name, add(vertexAccessor(document, like, read(document, index), rows))];
      }),
    );
  };
  const attributes = taken(primitive.attributes);
  let texCoord = 0;
  while (`TEXCOORD_${texCoord}` in attributes) texCoord++;
  const uvs = new Float32Array(2 * rows.length);
  for (let vertex = 0; vertex < rows.length; vertex++) {
    uvs[2 * vertex] = places[4 * vertex] / page.width;
    uvs[2 * vertex + 1] = places[4 * vertex + 1] / page.height;
  }
  attributes[`TEXCOORD_${texCoord}`] = add(vertexAccessor(document, floatsOf("VEC2"), uvs));
  if (hasRelief && "NORMAL" in attributes) {
    const tangents = tangentsOf(
      positions,
      readFloats(document, primitive.attributes.NORMAL),
      triangles,
    );
    attributes.TANGENT = add(vertexAccessor(document, floatsOf("VEC4"), tangents));
  }
  const expanded: Primitive = {
    ...structuredClone(primitive),
    attributes,
    targets: primitive.targets?.map(taken),
    indices: add(indexAccessor(document, indices, rows.length)),
  };
  return { expanded, texCoord };
}

/** A primitive whose faces lie on several pages becomes one for each. */
export function expandMesh(
  document: Document,
  mesh: Mesh,
  materials: Materials,
  allowance: Allowance,
) {
  const { faces, positions } = mesh.extensions[KERNELS];
  const data = dataOf(document, mesh);
  const { header } = unpack(data);
  const parts = partsOf(document, mesh);
  const named: Shown[] = parts.map(
    ({ primitive }) => primitive.extensions?.[KERNELS]?.channels ?? {},
  );
  const layout = slotsFor([header], new Set(named.flatMap(Object.keys)));
  const isHeld = ([name, factor]: [string, number]) =>
    Number.isFinite(factor) &&
    columnOf(header, name) >= 0 &&
    layout.some((slots) => slots.name === name);
  const shown = named.map((factors) => Object.fromEntries(Object.entries(factors).filter(isHeld)));
  const order = faces === undefined ? undefined : read(document, faces);
  const tables = new Tables({ data, mesh: jointTriangles(parts), faces: order, positions, layout });

  const pages = pagesOf(tables, allowance);
  const places = inTexels(tables, pages);
  const encoding = new Encoding(layout, shown);
  const successors = new Map<Primitive, Primitive[]>();
  for (const [number, page] of pages.entries()) {
    const maps = new PageMaps(document, new Painter(tables, page, encoding.toBytes), encoding);
    for (const [index, part] of parts.entries()) {
      const triangles = onPage(part, places, number);
      if (!triangles.indices.length || !Object.keys(shown[index]).length) continue;
      const { expanded, texCoord } = withUvs(document, part, triangles, page, shown[index]);
      expanded.material = materials.withMaps(part.primitive.material, shown[index], maps, texCoord);
      successors.set(part.primitive, [...(successors.get(part.primitive) ?? []), expanded]);
    }
  }
  mesh.primitives = mesh.primitives.flatMap((primitive) => successors.get(primitive) ?? primitive);
}
