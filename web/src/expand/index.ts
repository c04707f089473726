// The entry of `hktex-three/expand`, for viewers that cannot run the plugin's shader.

import type { ExpandOptions } from "../../types/expand.js";
import { DRACO_BINARY, DRACO_SCRIPT, fetched, runScript } from "../workers/draco.js";
import { Pool } from "../workers/pool.js";
import { makeExpander } from "./sealed.js";

const [LEAST_SIZE, MOST_SIZE] = [16, 8192];
const here = makeExpander();
export const { HKTexError } = here;

/** Returns an ordinary GLB, with images and UVs, that looks like one from `hktex convert`. */
export async function expand(
  bytes: Uint8Array | ArrayBuffer,
  { dracoPath, size }: ExpandOptions = {},
): Promise<Uint8Array<ArrayBuffer>> {
  if (size !== undefined && !(Number.isInteger(size) && size >= LEAST_SIZE && size <= MOST_SIZE))
    throw new RangeError(`"size" must be a whole number from ${LEAST_SIZE} to ${MOST_SIZE}.`);
  const glb = ArrayBuffer.isView(bytes) ? bytes : new Uint8Array(bytes);
  if (!here.hasDraco(glb)) return new Pool(makeExpander, here).run({ glb, size });

  if (dracoPath === undefined)
    throw new HKTexError(
      'This file has Draco geometry. Give "dracoPath", the folder of its decoder.',
    );
  const folder = dracoPath.replace(/[^/]$/, "$&/");
  const [script, dracoBinary] = await Promise.all([
    fetched(folder + DRACO_SCRIPT).then((response) => response.text()),
    fetched(folder + DRACO_BINARY).then((response) => response.arrayBuffer()),
  ]);
  const pool = new Pool(makeExpander, here, script, () => runScript(folder + DRACO_SCRIPT));
  return pool.run({ glb, size, dracoBinary });
}
