// Print, as JSON, the errors that Khronos's validator finds in each GLB named.

import { readFile } from "node:fs/promises";
import validator from "gltf-validator";

const errors = {};
for (const path of process.argv.slice(2)) {
  const { issues } = await validator.validateBytes(new Uint8Array(await readFile(path)), {
    maxIssues: 0,
  });
  errors[path] = issues.messages.filter(({ severity }) => severity === 0).slice(0, 10);
}
console.log(JSON.stringify(errors));
