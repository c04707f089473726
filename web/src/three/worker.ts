// All that runs in a worker. The build seals it into one function (see sealed.ts).

import { answerWith } from "../workers/serving.js";
import { buildBlock } from "./block.js";

export { checkClaims } from "../decoder/claims.js";
export { unpack } from "../decoder/container.js";
export { HKTexError, UnsuitableError } from "../decoder/errors.js";
export { KernelTexture } from "../decoder/texture.js";
export const work = buildBlock;
export const serve = () => answerWith(work);
