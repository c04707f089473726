// Bundle the plugin and `expand` into dist/, and the page of `hktex view` into the Python package.

import { mkdir, readdir, readFile, writeFile } from "node:fs/promises";
import { dirname } from "node:path";
import { build } from "esbuild";
import { minify } from "terser";

const common = { bundle: true, minify: true, target: "es2022", absWorkingDir: import.meta.dirname };
const banner = {
  js: "/*! hktex-three, MIT. See NOTICES.md. */",
};

/** Returns a plugin that replaces a folder's sealed.ts by one function that holds its whole worker. */
async function seal(folder, name) {
  const entryPoints = [`src/${folder}/worker.ts`];
  const { outputFiles } = await build({
    ...common,
    entryPoints,
    format: "esm",
    write: false,
  });
  const body = outputFiles[0].text.replace(
    /export\{([^}]*)\};/,
    (_, names) => `return{${names.replace(/([\w$]+) as (\w+)/g, "$2:$1")}};`,
  );
  const contents = `export function ${name}() { ${body} }`;
  return {
    name: "seal",
    setup: (bundler) => bundler.onLoad({ filter: /sealed\.ts$/ }, () => ({ contents })),
  };
}

/** A minifier leaves strings alone, so the shader's comments and indents are taken out here. */
const leanShader = {
  name: "lean shader",
  setup(bundler) {
    bundler.onLoad({ filter: /shader\.ts$/ }, async ({ path }) => {
      const source = await readFile(path, "utf8");
      const lines = source.replace(/(^| )\/\/ .*$/gm, "").replace(/\s*\n\s*/g, "\n");
      // The preprocessor needs its own lines, and a page's hook looks for the start of `main`.
      const contents = lines
        .replace(/ ([-+*/<>=&|?:]+) /g, "$1")
        .replace(/([,;{}(])[ \n](?!#|\$\{|`)/g, "$1")
        .replace(/(?<!main\(\)) \{/g, "{")
        .replace(/\b(if|for) \(/g, "$1(")
        .replace(/(\d)\.0\b/g, "$1.");
      return { contents, loader: "ts" };
    });
  },
};

/** Returns a pattern of the classes' private members. One-word names may be glTF's or three.js's too. */
async function privateNames() {
  const folder = `${import.meta.dirname}/src`;
  const paths = (await readdir(folder, { recursive: true })).filter((path) => path.endsWith(".ts"));
  const sources = await Promise.all(paths.map((path) => readFile(`${folder}/${path}`, "utf8")));
  const names = sources.join().match(/(?<=private (?:async )?)[a-z]+[A-Z]\w*/g);
  return new RegExp(`^(${names.join("|")})$`);
}

const plugins = [await seal("three", "makeDecoder"), leanShader];
const { outputFiles } = await build({
  ...common,
  plugins,
  banner,
  write: false,
  entryPoints: { index: "src/index.ts", "draco-on-page": "src/three/draco-on-page.ts" },
  format: "esm",
  external: ["three", "./draco-on-page.js"],
  outdir: "dist",
});
// A second minifier takes off another tenth.
const compress = { passes: 3, pure_getters: true, unsafe_arrows: true };
const mangle = { properties: { regex: await privateNames() } };
for (const { path, text } of outputFiles) {
  const smaller = await minify(text, { module: true, ecma: 2020, mangle, compress });
  await mkdir(dirname(path), { recursive: true });
  await writeFile(path, smaller.code);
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
