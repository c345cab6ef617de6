// From strokes to pixels as MNIST has them: fitted into 20 × 20, with their centre of mass in the middle of 28 × 28.

export const SIDE = 28;
const BOX = 20;
const PEN = 2.5;
const FINE = 8; // drawn this many times larger and averaged, which gives MNIST's soft edges

/** `strokes` are lists of [x, y], of any size and place. The pen is as wide for a small digit as for a large one. */
export function pixelsOf(strokes) {
  const points = strokes.flat();
  const [[left, right], [top, bottom]] = [0, 1].map((axis) => extent(points.map((point) => point[axis])));
  const scale = (BOX - PEN) / Math.max(right - left, bottom - top, 1e-6);
  const around = (x, y) =>
    strokes.map((stroke) =>
      stroke.map(([u, v]) => [x + (u - (left + right) / 2) * scale, y + (v - (top + bottom) / 2) * scale]),
    );
  const middle = SIDE / 2;
  const [x, y] = centreOfMass(rasterize(around(middle, middle)));
  return rasterize(around(2 * middle - x, 2 * middle - y));
}

export function trace(context, strokes, scale, width) {
  Object.assign(context, { lineWidth: width * scale, lineCap: "round", lineJoin: "round", strokeStyle: "white" });
  context.beginPath();
  for (const stroke of strokes) {
    context.moveTo(stroke[0][0] * scale - 0.01, stroke[0][1] * scale); // so that a tap leaves a dot
    for (const [x, y] of stroke) context.lineTo(x * scale, y * scale);
  }
  context.stroke();
}

/** White ink on a clear 28 × 28 canvas. */
export function paint(canvas, pixels) {
  const image = new ImageData(SIDE, SIDE);
  pixels.forEach((ink, at) => image.data.set([255, 255, 255, ink * 255], at * 4));
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}

const extent = (values) => [values.reduce((a, b) => Math.min(a, b)), values.reduce((a, b) => Math.max(a, b))];

function rasterize(strokes) {
  const side = SIDE * FINE;
  const context = new OffscreenCanvas(side, side).getContext("2d", { willReadFrequently: true });
  trace(context, strokes, FINE, PEN);
  const { data } = context.getImageData(0, 0, side, side);
  const sums = new Array(SIDE * SIDE).fill(0);
  for (let y = 0; y < side; y++) {
    for (let x = 0; x < side; x++)
      sums[Math.floor(y / FINE) * SIDE + Math.floor(x / FINE)] += data[(y * side + x) * 4 + 3];
  }
  return sums.map((sum) => sum / (255 * FINE * FINE));
}

/** In the pixels' indices, where MNIST puts it at 14. */
function centreOfMass(pixels) {
  const mean = (place) => pixels.reduce((sum, ink, at) => sum + ink * place(at), 0) / pixels.reduce((a, b) => a + b);
  return [mean((at) => at % SIDE), mean((at) => Math.floor(at / SIDE))];
}
