// Bundle the plugin and `expand` into dist/, and the page of `hktex view` into the Python package.

import { build } from "esbuild";

const common = { bundle: true, minify: true, target: "es2022", absWorkingDir: import.meta.dirname };
const banner = { js: "/*! hktex-three, MIT. See NOTICES.md. */" };

/** Returns a plugin that gives the modules of one name other contents. */
const replacing = (filter, contents) => ({
  name: "replace",
  setup: (bundler) => bundler.onLoad({ filter }, () => ({ contents })),
});

/** Returns a plugin that replaces a folder's sealed.ts by one function that holds its whole worker. */
async function seal(folder, name, plugins = []) {
  const { outputFiles } = await build({
    ...common,
    plugins,
    entryPoints: [`src/${folder}/worker.ts`],
    format: "iife",
    globalName: "worker",
    write: false,
  });
  const contents = `export function ${name}() { ${outputFiles[0].text} return worker; }`;
  return replacing(/sealed\.ts$/, contents);
}

const plugins = [await seal("three", "makeDecoder")];
const plugin = {
  ...common,
  banner,
  entryPoints: { index: "src/index.ts", "draco-on-page": "src/three/draco-on-page.ts" },
  format: "esm",
  external: ["three", "./draco-on-page.js"],
};
await build({ ...plugin, plugins, outdir: "dist" });
if (process.argv.includes("--exact")) {
  const exact = [
    replacing(/tolerance\.ts$/, "export const PANEL_TOLERANCE = 0, FACE_TOLERANCE = 0;"),
  ];
  await build({ ...plugin, plugins: [await seal("three", "makeDecoder", exact)], outdir: "build" });
}
await build({
  ...common,
  plugins: [await seal("expand", "makeExpander")],
  banner,
  entryPoints: ["src/expand/index.ts"],
  format: "esm",
  outfile: "dist/expand.js",
});
await build({
  ...common,
  plugins,
  entryPoints: ["viewer/main.ts"],
  define: { "import.meta.resolve": "undefined", "import.meta.url": "undefined" },
  outfile: "../backend/hktex/viewer/page.js",
});
