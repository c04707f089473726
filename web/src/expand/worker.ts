// All that `expand` runs in a worker. The build seals it into one function.

import { checkClaims } from "../decoder/claims.js";
import { HKTexError, UnsuitableError } from "../decoder/errors.js";
import { answerWith } from "../workers/serving.js";
import { DRACO, inflateDraco, inflateMeshopt } from "./compression.js";
import { Document, KERNELS } from "./document.js";
import { expandLight } from "./light.js";
import { Materials } from "./materials.js";
import { expandMesh, kernelCount } from "./meshes.js";

export { HKTexError, UnsuitableError };

export interface Request {
  glb: Uint8Array;
  size?: number;
  dracoBinary?: ArrayBuffer;
}

/** The texels that a file's kernels are drawn into: so many for each, and at least so many in all. */
const TEXELS_A_KERNEL = 40;
const LEAST_TEXELS = 0.6e6;
const EMPTY_ACCESSOR = { componentType: 5121, type: "SCALAR", count: 1 };

export const hasDraco = (glb: Uint8Array) => new Document(glb).uses(DRACO);

function accessorsOfPrimitives(document: Document): Set<number> {
  const lists = document
    .primitives()
    .map(({ indices, attributes, targets = [] }) => [
      ...(indices === undefined ? [] : [indices]),
      ...[attributes, ...targets].flatMap(Object.values),
    ]);
  return new Set(lists.flat());
}

function expandMeshes(document: Document, size?: number) {
  const meshes = (document.json.meshes ?? []).filter((mesh) => mesh.extensions?.[KERNELS]);
  const counts = meshes.map((mesh) => kernelCount(document, mesh));
  const total = counts.reduce((sum, count) => sum + count, 1);
  const texelsAKernel = Math.max(TEXELS_A_KERNEL, LEAST_TEXELS / total);
  const materials = new Materials(document);
  meshes.forEach((mesh, number) => {
    try {
      expandMesh(document, mesh, materials, { texels: counts[number] * texelsAKernel, size });
    } catch (error) {
      if (!(error instanceof UnsuitableError)) throw error;
      materials.keep(mesh.primitives);
      console.warn(`${KERNELS}: mesh "${mesh.name}" keeps its fallback. ${error.message}`);
    }
    for (const owner of [mesh, ...mesh.primitives]) document.dropFrom(owner, KERNELS);
  });
  document.stopUsing(KERNELS);
}

/** Do work that replaces accessors, and empty those. Other extensions may hold their indices. */
function replacingAccessors(document: Document, replace: () => void) {
  const earlier = accessorsOfPrimitives(document);
  replace();
  const used = accessorsOfPrimitives(document);
  for (const index of earlier)
    if (!used.has(index)) document.json.accessors[index] = EMPTY_ACCESSOR;
}

export async function work({ glb, size, dracoBinary }: Request): Promise<Uint8Array<ArrayBuffer>> {
  try {
    const document = new Document(glb);
    await checkClaims(document);
    await inflateMeshopt(document);
    if (dracoBinary) await inflateDraco(document, dracoBinary);
    replacingAccessors(document, () => expandLight(document));
    replacingAccessors(document, () => expandMeshes(document, size));
    return document.write();
  } catch (error) {
    if (error instanceof HKTexError || error instanceof UnsuitableError) throw error;
    throw new HKTexError(`This glTF file is damaged: ${(error as Error).message}.`);
  }
}

export const serve = () => answerWith(work);
