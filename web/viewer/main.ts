// The page of `hktex view`. Its models are in the element "given".

import {
  AgXToneMapping,
  AnimationMixer,
  LinearToneMapping,
  NeutralToneMapping,
  PMREMGenerator,
  Scene,
  type ToneMapping,
  Vector2,
  Vector3,
  WebGLRenderer,
} from "three";
import { RoomEnvironment } from "three/addons/environments/RoomEnvironment.js";
import { type GLTF, GLTFLoader } from "three/addons/loaders/GLTFLoader.js";
import { HKTexPlugin, type KernelMaps } from "../src/index.js";
import type { BakedLight } from "../types/index.js";
import { Flights, type Stop, standing, type Tour } from "./flights.js";
import { Panel, sizeText } from "./panel.js";
import { showView, VIEWS } from "./views.js";

interface Given extends Tour {
  name: string;
  model: string;
  modelBytes: number;
  source?: string;
  sourceBytes: number;
}

const TONE_MAPPINGS: Record<string, ToneMapping> = {
  Standard: LinearToneMapping,
  Raw: LinearToneMapping,
  "Khronos PBR Neutral": NeutralToneMapping,
};

function cameraStops(light?: BakedLight): Stop[] {
  if (!light?.camera) return [];
  const { position, direction, yfov } = light.camera;
  const degrees = yfov && (180 * yfov) / Math.PI;
  return [standing("Camera", new Vector3(...position), new Vector3(...direction), degrees)];
}

function load(encoded: string): Promise<GLTF> {
  const text = atob(encoded);
  const bytes = new Uint8Array(text.length).map((_, i) => text.charCodeAt(i));
  return new GLTFLoader()
    .register((parser) => new HKTexPlugin(parser))
    .parseAsync(bytes.buffer, "");
}

function describe(panel: Panel, given: Given, model: GLTF) {
  const maps: KernelMaps[] = model.userData.hktex ?? [];
  panel.figure("File", sizeText(given.modelBytes));
  if (given.source) panel.figure("Source", sizeText(given.sourceBytes));
  panel.figure("Kernels", maps.reduce((sum, { kernels }) => sum + kernels, 0).toLocaleString("en"));
  panel.figure(
    "Their video memory",
    sizeText(maps.reduce((sum, { videoBytes }) => sum + videoBytes, 0)),
  );
  const expected = model.parser.json.meshes.filter(
    (mesh: { extensions?: object }) => "HKTEX_kernels" in (mesh.extensions ?? {}),
  );
  if (maps.length < expected.length)
    panel.warn("Some kernels do not suit their mesh, which shows its fallback.");
}

async function main(panel: Panel, given: Given) {
  const renderer = new WebGLRenderer({ antialias: true });
  renderer.toneMapping = NeutralToneMapping;
  renderer.setClearColor(0x26282c);
  renderer.setScissorTest(true);
  document.body.prepend(renderer.domElement);
  const environment = new PMREMGenerator(renderer).fromScene(new RoomEnvironment(), 0.04).texture;
  const models = await Promise.all(
    [given.model, ...(given.source ? [given.source] : [])].map(load),
  );
  const scenes = models.map((model) =>
    Object.assign(new Scene().add(model.scene), { environment }),
  );
  const mixers = models.map((model) => new AnimationMixer(model.scene));
  const light: BakedLight | undefined = models[0].userData.hktexLight;
  if (light) {
    renderer.toneMapping = TONE_MAPPINGS[light.viewTransform] ?? AgXToneMapping;
    renderer.toneMappingExposure = light.exposure;
  }
  const flights = new Flights(models[0].scene, renderer.domElement, given, cameraStops(light));
  const { camera, controls, stops } = flights;
  let isStale = true;
  let isPlaying = false;
  let split = 0;
  const redraw = () => {
    isStale = true;
  };

  describe(panel, given, models[0]);
  panel.choice("Show", VIEWS, (index) => {
    for (const scene of scenes) showView(scene, VIEWS[index]);
    redraw();
  });
  if (light) {
    panel.choice("Light", ["Baked", "Studio"], (index) => {
      light.enabled = index === 0;
      redraw();
    });
  }
  const labels = stops.map(({ label }) => label);
  if (stops.length > 1) panel.choice("Go to", labels, (index) => flights.flyTo(index));
  const clips = models[0].animations.map((clip) => clip.name);
  if (clips.length) {
    panel.choice("Animation", ["None", ...clips], (index) => {
      isPlaying = index > 0;
      mixers.forEach((mixer, number) => {
        const clip = models[number].animations[index - 1];
        mixer.stopAllAction();
        if (clip) mixer.clipAction(clip).play();
      });
      redraw();
    });
  }
  if (given.source) {
    panel.slider((share) => {
      split = share;
      redraw();
    });
  }
  const resize = () => {
    renderer.setPixelRatio(devicePixelRatio);
    renderer.setSize(innerWidth, innerHeight, false);
    camera.aspect = innerWidth / innerHeight;
    // The angle of view is the height's, so an upright screen must zoom out to hold the model.
    camera.zoom = Math.min(camera.aspect, 1);
    camera.updateProjectionMatrix();
    redraw();
  };
  resize();
  addEventListener("resize", resize);
  controls.addEventListener("change", redraw);
  renderer.setAnimationLoop((milliseconds) => {
    flights.advance();
    if (!isStale && !isPlaying) return;
    isStale = false;
    const { x: width, y: height } = renderer.getSize(new Vector2());
    const edge = Math.round(split * width);
    scenes.forEach((scene, number) => {
      mixers[number].setTime(milliseconds / 1000);
      renderer.setScissor(number ? 0 : edge, 0, number ? edge : width - edge, height);
      renderer.render(scene, camera);
    });
    document.body.dataset.state = "ready";
  });
}

const given: Given = JSON.parse(document.getElementById("given")?.textContent ?? "");
const panel = new Panel(given.name);
main(panel, given).catch((error) => {
  panel.warn(`This model cannot be shown. ${error.message}`);
  document.body.dataset.state = "failed";
});
