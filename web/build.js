// Bundle the plugin into dist/, and the page of `hktex view` into the Python package.

import { build } from "esbuild";

const common = { bundle: true, minify: true, target: "es2022", absWorkingDir: import.meta.dirname };
const decoder = await build({
  ...common,
  entryPoints: ["src/three/worker.ts"],
  globalName: "decoder",
  write: false,
});
const contents = `export function makeDecoder() { ${decoder.outputFiles[0].text}; return decoder; }`;
const plugins = [
  {
    name: "seal",
    setup: (bundler) => bundler.onLoad({ filter: /sealed\.ts$/ }, () => ({ contents })),
  },
];
await build({
  ...common,
  plugins,
  entryPoints: ["src/index.ts"],
  format: "esm",
  external: ["three"],
  outfile: "dist/index.js",
});
await build({
  ...common,
  plugins,
  entryPoints: ["viewer/main.ts"],
  outfile: "../backend/hktex/viewer/page.js",
});
