import type * as texture from "./decoder/texture.js";
import { decoder } from "./three/workers.js";

export type { Header, Triangles } from "./decoder/container.js";
export type { KernelMaps } from "./three/materials.js";
export { type HKTexOptions, HKTexPlugin } from "./three/plugin.js";

export const { HKTexError, KernelTexture, UnsuitableError } = decoder;
export type KernelTexture = texture.KernelTexture;
