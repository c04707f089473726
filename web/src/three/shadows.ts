// Cut-outs cast their true shadows, on any mesh that a page makes with their material.
//
// three.js draws a shadow with a material of its own, to which it hands only the maps. The one place
// to reach that material is the object's `onBeforeShadow`, and a page's new mesh has the prototype's.

import { BatchedMesh, type Material, Mesh, type MeshDepthMaterial, type Texture } from "three";
import type { Feeder } from "./materials.js";

const feeders = new WeakMap<Texture, Feeder>();
const fed = new WeakSet<Material>();
let isWatching = false;

function watch(prototype: Mesh) {
  const earlier = prototype.onBeforeShadow;
  prototype.onBeforeShadow = function (this: Mesh, ...given) {
    const depth = given[5] as MeshDepthMaterial;
    const feeder = depth.alphaMap && feeders.get(depth.alphaMap);
    if (feeder && depth.alphaTest > 0 && !fed.has(depth)) fed.add(feeder.feed(depth));
    earlier.apply(this, given);
  };
}

/** Let the shadows of any material with this map of its alpha be cut by the feeder's kernels. */
export function cutShadows(alphaMap: Texture, feeder: Feeder) {
  feeders.set(alphaMap, feeder.forShadows());
  if (!isWatching) for (const { prototype } of [Mesh, BatchedMesh]) watch(prototype);
  isWatching = true;
}
