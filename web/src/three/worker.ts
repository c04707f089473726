// All that runs in a worker. The build seals it into one function (see sealed.ts).

import { buildTables, type Request } from "./tables.js";

export { HKTexError, UnsuitableError } from "../decoder/errors.js";
export { KernelTexture } from "../decoder/texture.js";
export { buildTables };

export function serve() {
  self.onmessage = ({ data }: MessageEvent<Request>) => {
    try {
      const tables = buildTables(data);
      self.postMessage(
        { tables },
        { transfer: [tables.geometry.buffer, tables.lists.buffer, tables.values.buffer] },
      );
    } catch (error) {
      self.postMessage({ name: (error as Error).name, message: (error as Error).message });
    }
  };
}
