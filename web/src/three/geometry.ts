// The triangles that kernels are decoded on, and the attribute by which a fragment finds them.

import { BufferAttribute, BufferGeometry, type InterleavedBufferAttribute } from "three";
import type { Split } from "../tables/splitting.js";
import type { BlockRequest } from "./block.js";
import { FIRST_PANEL } from "./layout.js";

type Attribute = BufferAttribute | InterleavedBufferAttribute;

/** Returns the triangles of these geometries, one after the other. */
export function jointTriangles(
  geometries: BufferGeometry[],
): Pick<BlockRequest, "mesh" | "primitives"> {
  let vertices = 0;
  const primitives = geometries.map(({ index, attributes: { position } }) => {
    vertices += position.count;
    const corners = 3 * Math.floor((index ?? position).count / 3);
    return { corners, firstVertex: vertices - position.count };
  });
  const positions = new Float32Array(3 * vertices);
  const indices = new Uint32Array(primitives.reduce((sum, { corners }) => sum + corners, 0));
  let used = 0;
  geometries.forEach(({ index, attributes: { position } }, number) => {
    const { corners, firstVertex } = primitives[number];
    for (let i = 0; i < corners; i++) indices[used++] = firstVertex + (index ? index.getX(i) : i);
    for (let i = 0, at = 3 * firstVertex; i < position.count; i++) {
      positions[at++] = position.getX(i);
      positions[at++] = position.getY(i);
      positions[at++] = position.getZ(i);
    }
  });
  return { mesh: { positions, indices }, primitives };
}

function taken(attribute: Attribute, rows: Uint32Array): BufferAttribute {
  const { itemSize, array } = attribute;
  const isPlain = attribute instanceof BufferAttribute;
  const stride = isPlain ? itemSize : attribute.data.stride;
  const offset = isPlain ? 0 : attribute.offset;
  const values = new (array.constructor as Float32ArrayConstructor)(rows.length * itemSize);
  for (let row = 0; row < rows.length; row++) {
    for (let i = 0; i < itemSize; i++)
      values[row * itemSize + i] = array[offset + rows[row] * stride + i];
  }
  return new BufferAttribute(values, itemSize, attribute.normalized);
}

/** Split a geometry's vertices in place. */
export function splitVertices(geometry: BufferGeometry, { rows, indices }: Split) {
  // A geometry that has been drawn must let go of its buffers, whose sizes change.
  geometry.dispose();
  for (const [name, attribute] of Object.entries(geometry.attributes))
    geometry.setAttribute(name, taken(attribute, rows));
  const targets = Object.entries(geometry.morphAttributes) as [string, Attribute[]][];
  for (const [name, own] of targets)
    Object.assign(geometry.morphAttributes, { [name]: own.map((target) => taken(target, rows)) });
  geometry.setIndex(
    new BufferAttribute(rows.length < 65535 ? new Uint16Array(indices) : indices, 1),
  );
}

/**
 * Split a geometry's vertices in place, and add the attribute `hktex`.
 *
 * That holds each vertex's place at rest and its panel, so the geometry can be moved or merged.
 */
export function addPlaces(geometry: BufferGeometry, triangles: Split, firstPanel: number) {
  const { places } = triangles;
  splitVertices(geometry, triangles);
  for (let at = 3; at < places.length; at += 4) places[at] += FIRST_PANEL + firstPanel;
  geometry.setAttribute("hktex", new BufferAttribute(places, 4));
}

/** Returns a geometry that has another's attributes, and can be given others without changing it. */
export function sibling(source: BufferGeometry): BufferGeometry {
  const { index, name, userData, morphTargetsRelative, boundingBox, boundingSphere } = source;
  const [attributes, morphAttributes] = [{ ...source.attributes }, { ...source.morphAttributes }];
  const own = { index, name, userData, morphTargetsRelative, attributes, morphAttributes };
  const bounds = {
    boundingBox: boundingBox?.clone() ?? null,
    boundingSphere: boundingSphere?.clone() ?? null,
  };
  return Object.assign(new BufferGeometry(), own, bounds);
}
