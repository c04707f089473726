// Where the camera can go: around the model, inside a room, or to a place that differs most.

import { Box3, type Object3D, PerspectiveCamera, Sphere, Vector3 } from "three";
import { OrbitControls } from "three/addons/controls/OrbitControls.js";

export interface Tour {
  eyes?: number[][];
  places?: { name: string; place: number[]; eye: number[] }[];
}

export interface Stop {
  label: string;
  eye: Vector3;
  target: Vector3;
  degrees: number;
}

const FLIGHT_MILLISECONDS = 700;
const [OUTSIDE_DEGREES, INSIDE_DEGREES] = [35, 60];
const MOST_EYES = 6;

/** Returns a stop at which the camera turns on the spot, as its target is so near. */
export function standing(
  label: string,
  eye: Vector3,
  way: Vector3,
  degrees = INSIDE_DEGREES,
): Stop {
  return { label, eye, target: way.clone().setLength(0.05).add(eye), degrees };
}

export class Flights {
  readonly camera = new PerspectiveCamera();
  readonly controls: OrbitControls;
  /** The first is where the page starts. */
  readonly stops: Stop[];
  private flight?: { from: Stop; to: Stop; started: number };

  constructor(
    root: Object3D,
    canvas: HTMLElement,
    { eyes = [], places = [] }: Tour,
    first: Stop[],
  ) {
    root.updateMatrixWorld(true);
    const { center, radius } = new Box3().setFromObject(root, true).getBoundingSphere(new Sphere());
    const inside = eyes.slice(0, MOST_EYES).map((given, number) => {
      const eye = new Vector3(...given);
      const way = center.clone().sub(eye).setY(0);
      return standing(`Inside ${number + 1}`, eye, way.lengthSq() ? way : new Vector3(0, 0, -1));
    });
    const eye = new Vector3(0.5, 0.35, 1).setLength(3.1 * radius).add(center);
    const worst = places.map(({ name, place, eye }, number) => ({
      label: `${number ? `Worst place ${number + 1}` : "Worst place"}: ${name}`,
      eye: new Vector3(...eye),
      target: new Vector3(...place),
      degrees: OUTSIDE_DEGREES,
    }));
    const outside = { label: "Outside", eye, target: center, degrees: OUTSIDE_DEGREES };
    this.stops = [...first, ...inside, outside, ...worst];
    this.camera.far = 200 * radius;
    this.controls = new OrbitControls(this.camera, canvas);
    this.controls.addEventListener("change", () => {
      const distance = Math.max(this.controls.getDistance(), inside.length + first.length ? 1 : 0);
      this.camera.near = Math.min(distance, radius) / 30;
      this.camera.updateProjectionMatrix();
    });
    this.place(this.stops[0], this.stops[0], 1);
  }

  private place(from: Stop, to: Stop, share: number) {
    this.camera.position.lerpVectors(from.eye, to.eye, share);
    this.controls.target.lerpVectors(from.target, to.target, share);
    this.camera.fov = from.degrees + share * (to.degrees - from.degrees);
    this.controls.update();
  }

  flyTo(index: number) {
    const { position, fov } = this.camera;
    const from = {
      label: "",
      eye: position.clone(),
      target: this.controls.target.clone(),
      degrees: fov,
    };
    this.flight = { from, to: this.stops[index], started: performance.now() };
  }

  /** Move the camera on, if it is under way. */
  advance() {
    if (!this.flight) return;
    const share = Math.min((performance.now() - this.flight.started) / FLIGHT_MILLISECONDS, 1);
    this.place(this.flight.from, this.flight.to, share * share * (3 - 2 * share));
    if (share === 1) this.flight = undefined;
  }
}
