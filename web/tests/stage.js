// What the tests and benchmarks do in the browser: load a GLB as a user's page would, and draw it.

import * as THREE from "three";
import { RoomEnvironment } from "three/addons/environments/RoomEnvironment.js";
import { MeshoptDecoder } from "three/addons/libs/meshopt_decoder.module.js";
import * as MikkTSpace from "three/addons/libs/mikktspace.module.js";
import { DRACOLoader } from "three/addons/loaders/DRACOLoader.js";
import { GLTFLoader } from "three/addons/loaders/GLTFLoader.js";
import { computeMikkTSpaceTangents } from "three/addons/utils/BufferGeometryUtils.js";
import { expand } from "../dist/expand.js";
import { HKTexPlugin, KernelTexture } from "../dist/index.js";
import { ACTIONS } from "./actions.js";

const precision = new URLSearchParams(location.search).get("precision") ?? "highp";
const renderer = new THREE.WebGLRenderer({ antialias: true, alpha: true, precision });
renderer.shadowMap.enabled = true;
const dracoPath = "/web/node_modules/three/examples/jsm/libs/draco/gltf/";
const draco = new DRACOLoader().setDecoderPath(dracoPath);
const scene = new THREE.Scene();
const sun = new THREE.DirectionalLight(0xffffff, 1.5);
const camera = new THREE.OrthographicCamera();
scene.environment = new THREE.PMREMGenerator(renderer).fromScene(
  new RoomEnvironment(),
  0.04,
  0.1,
  100,
  { size: 64 },
).texture;
scene.environmentIntensity = 0.6;
scene.add(sun, sun.target);
let shown;

function pixels(size) {
  const gl = renderer.getContext();
  const bytes = new Uint8Array(4 * size * size);
  renderer.setSize(size, size, false);
  renderer.render(scene, camera);
  gl.readPixels(0, 0, size, size, gl.RGBA, gl.UNSIGNED_BYTE, bytes);
  return bytes;
}

function imageBytes() {
  const images = new Set();
  shown.scene.traverse(({ material }) => {
    for (const value of Object.values(material ?? {}))
      if (value?.isTexture) images.add(value.image);
  });
  return [...images].reduce((sum, { width, height }) => sum + (width * height * 16) / 3, 0);
}

/** Returns the triangles of the file's meshes, however often each is shown, and their bytes. */
function geometryOf({ scene }) {
  const geometries = new Set();
  scene.traverse(({ isMesh, geometry }) => isMesh && geometries.add(geometry));
  let [triangles, geometryBytes] = [0, 0];
  for (const { index, attributes } of geometries) {
    triangles += (index ?? attributes.position).count / 3;
    for (const { count, itemSize, array } of [index ?? [], Object.values(attributes)].flat())
      geometryBytes += count * itemSize * array.BYTES_PER_ELEMENT;
  }
  return { triangles, geometryBytes };
}

/** Without tangents, three.js makes up others than those that glTF prescribes. */
async function addTangents(root) {
  await MikkTSpace.ready;
  root.traverse((object) => {
    const { geometry, material } = object;
    if (!(material?.normalMap || material?.clearcoatNormalMap)) return;
    if (geometry.attributes.tangent || !geometry.attributes.normal) return;
    object.geometry = computeMikkTSpaceTangents(geometry.clone(), MikkTSpace);
    object.material = material.clone();
    // GLTFLoader flips these for the tangents that it would have made up.
    object.material.normalScale.y *= -1;
    if (material.clearcoatNormalScale) object.material.clearcoatNormalScale.y *= -1;
  });
}

window.stage = {
  /** Returns the milliseconds until its first frame, and its textures' video memory. */
  async load(
    url,
    { plugin = true, meshopt = true, tangents, time, frame, shadows = false, wait, exact } = {},
  ) {
    const Plugin = exact ? (await import("../build/index.js")).HKTexPlugin : HKTexPlugin;
    const started = performance.now();
    const loader = new GLTFLoader().setDRACOLoader(draco);
    if (meshopt) loader.setMeshoptDecoder(MeshoptDecoder);
    if (plugin) loader.register((parser) => new Plugin(parser, { wait }));
    const gltf = await loader.loadAsync(url);
    const meshesAtFirst = gltf.userData.hktex?.length;
    await gltf.userData.hktexReady;
    shown?.scene.removeFromParent().traverse(({ material, geometry }) => {
      const maps = Object.values(material ?? {}).filter((value) => value?.isTexture);
      for (const owner of [geometry, material, ...maps]) owner?.dispose();
    });
    if (tangents) await addTangents(gltf.scene);
    shown = gltf;
    scene.add(gltf.scene);
    if (time !== undefined && gltf.animations.length) {
      const mixer = new THREE.AnimationMixer(gltf.scene);
      mixer.clipAction(gltf.animations[0]).play();
      mixer.setTime(time * gltf.animations[0].duration);
    }
    sun.castShadow = shadows;
    gltf.scene.traverse((object) =>
      Object.assign(object, { castShadow: shadows, receiveShadow: shadows, frustumCulled: false }),
    );
    if (frame) {
      gltf.scene.updateMatrixWorld(true);
      const { center, radius } = new THREE.Box3()
        .setFromObject(gltf.scene, true)
        .getBoundingSphere(new THREE.Sphere());
      for (const eye of [camera, sun.shadow.camera]) {
        Object.assign(eye, {
          left: -radius,
          right: radius,
          top: radius,
          bottom: -radius,
          near: radius / 2,
          far: 4 * radius,
        });
        eye.updateProjectionMatrix();
      }
      camera.position
        .set(0.6, 0.45, 1)
        .setLength(2 * radius)
        .add(center);
      camera.lookAt(center);
      sun.position
        .set(-0.5, 0.8, 0.6)
        .setLength(2 * radius)
        .add(center);
      sun.target.position.copy(center);
      sun.shadow.bias = -0.004;
    }
    pixels(64);
    const milliseconds = performance.now() - started;
    const total = (key) => (gltf.userData.hktex ?? []).reduce((sum, maps) => sum + maps[key], 0);
    const [kernels, tableBytes] = [total("kernels"), total("videoBytes")];
    const videoBytes = tableBytes + imageBytes();
    return {
      milliseconds,
      meshesAtFirst,
      kernels,
      tableBytes,
      videoBytes,
      ...geometryOf(gltf),
    };
  },

  /** Do one of the things of actions.js to the model. */
  act(name) {
    const root = shown.scene;
    const [left, right, leaf] = ["left", "right", "leaf"].map((own) => root.getObjectByName(own));
    return ACTIONS[name]({ root, left, right, leaf });
  },

  /** Look straight down the z axis at a point, and see so far to each side. */
  closeUp([x, y, z], radius) {
    Object.assign(camera, { left: -radius, right: radius, top: radius, bottom: -radius });
    camera.updateProjectionMatrix();
    camera.position.set(x, y, z + 2 * camera.near);
    camera.lookAt(x, y, z);
  },

  /** Returns the pixels of a perspective camera, in a page that has no light unless it asks. */
  fromEye(eye, direction, yfov, size, { environment = false, ...light } = {}) {
    const lens = new THREE.PerspectiveCamera((180 * yfov) / Math.PI, 1, 0.05, 200);
    lens.position.set(...eye);
    lens.lookAt(new THREE.Vector3(...direction).add(lens.position));
    Object.assign(shown.userData.hktexLight ?? {}, { enabled: true, intensity: 1 }, light);
    const page = new THREE.Scene().add(shown.scene);
    page.environment = environment ? scene.environment : null;
    renderer.setSize(size, size, false);
    renderer.render(page, lens);
    scene.add(shown.scene);
    return renderer.domElement.toDataURL();
  },

  /** Returns the milliseconds that `expand` took, and an address of its result. */
  async expand(url, options = {}) {
    const bytes = await (await fetch(url)).arrayBuffer();
    const started = performance.now();
    const plain = await expand(new Uint8Array(bytes), { dracoPath, ...options });
    const milliseconds = performance.now() - started;
    return { milliseconds, bytes: plain.length, url: URL.createObjectURL(new Blob([plain])) };
  },

  /** Hands what is at an address to the browser as a download. */
  save(href) {
    Object.assign(document.createElement("a"), { href, download: "plain.glb" }).click();
  },

  /** RGBA in base 64, bottom row first. The model's diagonal spans the picture. */
  picture: (size) => pixels(size).toBase64(),

  driver() {
    const gl = renderer.getContext();
    return gl.getParameter(gl.getExtension("WEBGL_debug_renderer_info").UNMASKED_RENDERER_WEBGL);
  },

  /** Returns the fragment shaders that have been compiled. */
  shaders: () =>
    renderer.info.programs.map((one) => renderer.getContext().getShaderSource(one.fragmentShader)),

  frameMilliseconds(size) {
    const started = performance.now();
    pixels(size);
    return performance.now() - started;
  },

  /** As `sample`, by the members that release 0.2 offered. */
  async sampleByRegions(url, faces, weights) {
    const texture = new KernelTexture(new Uint8Array(await (await fetch(url)).arrayBuffer()));
    const places = new Float64Array(6);
    return faces.map((face, i) => {
      const region = texture.layout.regions[texture.regionOf(face, places)];
      const [x, y] = [0, 1].map((axis) =>
        weights[i].reduce((sum, weight, corner) => sum + weight * places[2 * corner + axis], 0),
      );
      const values = new Float64Array(texture.table.width);
      texture.fittedAt(region, x, y, values);
      return [...values];
    });
  },

  async sample(url, faces, weights, mesh) {
    const texture = new KernelTexture(
      new Uint8Array(await (await fetch(url)).arrayBuffer()),
      mesh ?? undefined,
    );
    return faces.map((face, i) => [...texture.sample(face, weights[i][1], weights[i][2])]);
  },
};
