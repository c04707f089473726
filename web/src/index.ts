// The entry of `hktex-three`. Its published types are in ../types.

import { decoder } from "./three/workers.js";

export type { KernelMaps } from "./three/materials.js";
export { HKTexPlugin } from "./three/plugin.js";

export const { HKTexError, KernelTexture, UnsuitableError } = decoder;
