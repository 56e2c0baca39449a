const HEIGHT_RAMP = [[62, 86, 134], [110, 142, 186], [200, 216, 234]];

/** Draws the map without WebGL, which remote desktops and locked-down browsers often lack. */
class Cloud {
  constructor({ low, step, xyz, error, errorTop }) {
    const bytes = (text) => {
      const decoded = atob(text), result = new Uint8Array(decoded.length);
      for (let k = 0; k < decoded.length; k++) result[k] = decoded.charCodeAt(k);
      return result;
    };
    Object.assign(this, { low, step, errorTop, cells: new Uint16Array(bytes(xyz).buffer), error: error && bytes(error) });
    this.count = this.cells.length / 3;
    const heights = this.sample(2000).map((point) => point[2]).sort((a, b) => a - b);
    const [bottom, top] = [0.01, 0.99].map((share) => heights[Math.floor(share * heights.length)]);
    this.height = new Uint8ClampedArray(this.count)
      .map((_, k) => 255 * (low[2] + step * this.cells[3 * k + 2] - bottom) / (top - bottom || 1));
    this.layer = document.createElement("canvas");
  }

  sample(most) {
    const count = Math.min(most, this.count);
    return Array.from({ length: count }, (_, k) => {
      const first = 3 * Math.floor(k * this.count / count);
      return this.low.map((low, axis) => low + this.step * this.cells[first + axis]);
    });
  }

  /** `project` takes a point to pixels and to its nearness in pixels; it is affine, so four calls describe it. */
  render(width, height, project, pixelsPerMetre, byError) {
    const origin = project(this.low);
    const [a, b, c] = [0, 1, 2].map((axis) =>
      project(this.low.map((low, k) => low + (k === axis ? this.step : 0))).map((value, k) => value - origin[k]));
    const size = clamp(Math.ceil(0.26 * pixelsPerMetre), 1, 8);
    const nearness = new Float32Array(width * height).fill(-Infinity), shades = new Uint8Array(width * height);
    const values = byError ? this.error : this.height, cells = this.cells;
    for (let k = 0; k < this.count; k++) {
      const x = cells[3 * k], y = cells[3 * k + 1], z = cells[3 * k + 2];
      const u = Math.floor(origin[0] + x * a[0] + y * b[0] + z * c[0] - size / 2);
      const v = Math.floor(origin[1] + x * a[1] + y * b[1] + z * c[1] - size / 2);
      if (u < 0 || v < 0 || u + size > width || v + size > height) continue;
      const near = x * a[2] + y * b[2] + z * c[2];
      for (let row = v; row < v + size; row++) {
        for (let pixel = row * width + u, end = pixel + size; pixel < end; pixel++) {
          if (near > nearness[pixel]) { nearness[pixel] = near; shades[pixel] = values[k]; }
        }
      }
    }
    this.paint(width, height, nearness, shades, byError ? ERROR_RAMP : HEIGHT_RAMP);
  }

  /** A pixel darkens by how far its neighbours stand in front of it, which brings out relief without normals. */
  paint(width, height, nearness, shades, ramp) {
    const palette = Array.from({ length: 256 }, (_, shade) => rampColour(ramp, shade / 255));
    const image = new ImageData(width, height), neighbours = [-1, 1, -width, width];
    for (let pixel = width; pixel < width * (height - 1); pixel++) {
      if (nearness[pixel] === -Infinity) continue;
      let behind = 0;
      for (const offset of neighbours) behind += clamp(nearness[pixel + offset] - nearness[pixel], 0, 5);
      const light = Math.exp(-behind / 15), colour = palette[shades[pixel]];
      for (let k = 0; k < 3; k++) image.data[4 * pixel + k] = light * colour[k];
      image.data[4 * pixel + 3] = 255;
    }
    Object.assign(this.layer, { width, height }).getContext("2d").putImageData(image, 0, 0);
  }
}
