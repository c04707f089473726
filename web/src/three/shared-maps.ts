// A material that is handed one of the fallback's maps inherits the kernels that it stands for.
//
// A page hands maps on when it copies or swaps a material, and three.js when it draws a shadow.

import { BatchedMesh, type Material, Mesh, type MeshBasicMaterial, type Texture } from "three";
import { hasKernels, type KernelPatch } from "./materials.js";

const patches = new WeakMap<object, KernelPatch>();
let isWatching = false;

function passOn(map: Texture | null | undefined, material: Material) {
  if (!hasKernels(material)) patches.get(map as Texture)?.passOn(material);
}

/** This is `onBeforeRender` for the meshes of a file. */
export function beforeRender(...given: Parameters<Mesh["onBeforeRender"]>) {
  passOn((given[4] as MeshBasicMaterial).map, given[4]);
}

/** A shadow's material can be reached only here, and a page's new mesh has the prototype's hook. */
function watchShadows(prototype: Mesh) {
  const earlier = prototype.onBeforeShadow;
  prototype.onBeforeShadow = function (this: Mesh, ...given) {
    const depth = given[5] as MeshBasicMaterial;
    if (depth.alphaTest > 0) passOn(depth.alphaMap, depth);
    earlier.apply(this, given);
  };
}

/** Let the maps of a patched material carry its kernels to other materials. */
export function registerMaps({ map, alphaMap }: MeshBasicMaterial, patch: KernelPatch) {
  if (map) patches.set(map, patch);
  if (!alphaMap) return;
  patches.set(alphaMap, patch);
  if (!isWatching) for (const { prototype } of [Mesh, BatchedMesh]) watchShadows(prototype);
  isWatching = true;
}
