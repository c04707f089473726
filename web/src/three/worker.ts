// All that runs in a worker. The build seals it into one function (see sealed.ts).

import { drawLightMap, type LightRequest } from "../expand/light-map.js";
import { answerWith } from "../workers/serving.js";
import { type BlockRequest, buildBlock } from "./block.js";

export { checkClaims } from "../decoder/claims.js";
export { unpack } from "../decoder/container.js";
export { HKTexError, UnsuitableError } from "../decoder/errors.js";
export { KernelTexture } from "../decoder/texture.js";
export const work = (request: BlockRequest | LightRequest) =>
  "texels" in request ? drawLightMap(request) : buildBlock(request);
export const serve = () => answerWith(work);
