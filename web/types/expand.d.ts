// All that `hktex-three/expand` promises. conformance.ts holds the code to it.

export { HKTexError } from "./errors.js";

export interface ExpandOptions {
  /** The folder of `draco_wasm_wrapper.js` and `draco_decoder.wasm`, for a file that has Draco. */
  dracoPath?: string;
  /** The side of each mesh's images, in texels. Left out, it follows the kernels. */
  size?: number;
}

/** Returns an ordinary GLB, with images and UVs, that looks like one from `hktex convert`. */
export function expand(
  bytes: Uint8Array | ArrayBuffer,
  options?: ExpandOptions,
): Promise<Uint8Array<ArrayBuffer>>;
