// WebGL2 does not tell a fragment its triangle. A flat varying comes from the triangle's last vertex,
// so each triangle is given a last vertex of its own.

import { BufferAttribute, BufferGeometry, type InterleavedBufferAttribute } from "three";
import type { Triangles } from "../decoder/container.js";

type Attribute = BufferAttribute | InterleavedBufferAttribute;

export const cornerCount = (geometry: BufferGeometry) =>
  3 * Math.floor((geometry.index ?? geometry.attributes.position).count / 3);

/** The triangles of these geometries, one after the other. */
export function jointTriangles(geometries: BufferGeometry[]): Triangles {
  const positions = new Float32Array(
    3 * geometries.reduce((sum, { attributes }) => sum + attributes.position.count, 0),
  );
  const indices = new Uint32Array(
    geometries.reduce((sum, geometry) => sum + cornerCount(geometry), 0),
  );
  let vertices = 0;
  let corners = 0;
  for (const geometry of geometries) {
    const { position } = geometry.attributes;
    for (let i = 0, count = cornerCount(geometry); i < count; i++)
      indices[corners++] = vertices + (geometry.index?.getX(i) ?? i);
    for (let i = 0; i < position.count; i++, vertices++) {
      for (let axis = 0; axis < 3; axis++)
        positions[3 * vertices + axis] = position.getComponent(i, axis);
    }
  }
  return { positions, indices };
}

function taken(attribute: Attribute, rows: number[]): BufferAttribute {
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

/** A copy whose attribute `hktexRecord` numbers its triangles: `first`, and on in steps of `step`. */
export function withRecords(source: BufferGeometry, first: number, step: number): BufferGeometry {
  const rows = Array.from({ length: source.attributes.position.count }, (_, vertex) => vertex);
  const records = rows.map(() => -1);
  const indices = new Uint32Array(cornerCount(source)).map((_, i) => source.index?.getX(i) ?? i);
  for (let at = 0; at < indices.length; at += 3) {
    for (let turns = 0; turns < 2 && records[indices[at + 2]] >= 0; turns++) {
      const last = indices[at + 2];
      indices.copyWithin(at + 1, at, at + 2);
      indices[at] = last;
    }
    if (records[indices[at + 2]] >= 0) {
      // Other triangles have taken all three corners, so the last one is duplicated.
      rows.push(indices[at + 2]);
      indices[at + 2] = rows.length - 1;
    }
    records[indices[at + 2]] = first + (step * at) / 3;
  }
  const geometry = new BufferGeometry().setIndex(new BufferAttribute(indices, 1));
  for (const [name, attribute] of Object.entries(source.attributes))
    geometry.setAttribute(name, taken(attribute, rows));
  for (const [name, targets] of Object.entries(source.morphAttributes)) {
    Object.assign(geometry.morphAttributes, {
      [name]: targets.map((target: Attribute) => taken(target, rows)),
    });
  }
  const { name, userData, morphTargetsRelative, boundingBox, boundingSphere } = source;
  Object.assign(geometry, { name, userData, morphTargetsRelative, boundingBox, boundingSphere });
  return geometry.setAttribute(
    "hktexRecord",
    new BufferAttribute(
      Float32Array.from(records, (record) => Math.max(record, first)),
      1,
    ),
  );
}
