// What the three pages share: the model that the address names, as an ordinary GLB.

// In a project of your own, this is "hktex-three/expand".
import { expand } from "../../web/dist/expand.js";

const url = new URLSearchParams(location.search).get("model") ?? "../../out/vase.glb";
const bytes = new Uint8Array(await (await fetch(url)).arrayBuffer());
const dracoPath = "node_modules/three/examples/jsm/libs/draco/gltf/";
export const plain = await expand(bytes, { dracoPath });
