const data = JSON.parse(document.getElementById("frames").textContent);
const pixels = atob(data.frames);
const [rows, columns] = data.shape;
const [canvas, slider, clock, play] = ["field", "slider", "clock", "play"].map((id) =>
  document.getElementById(id),
);
const pen = canvas.getContext("2d");
[canvas.width, canvas.height] = data.isLine ? [800, 480] : [columns, rows];

function drawLine(level) {
  pen.clearRect(0, 0, canvas.width, canvas.height);
  pen.lineWidth = 3;
  pen.beginPath();
  for (let i = 0; i < columns; i++) {
    if (level(i) >= data.levels) continue;
    const x = ((i + 0.5) / columns) * canvas.width;
    const y = (0.97 - (0.94 * level(i)) / (data.levels - 1)) * canvas.height;
    if (i > 0 && level(i - 1) < data.levels) pen.lineTo(x, y);
    else pen.moveTo(x, y);
  }
  pen.stroke();
}

function drawField(level) {
  const image = pen.createImageData(columns, rows);
  for (let i = 0; i < rows * columns; i++) {
    for (let c = 0; c < 3; c++) image.data[4 * i + c] = data.colours[3 * level(i) + c];
    image.data[4 * i + 3] = 255;
  }
  pen.putImageData(image, 0, 0);
}

function show() {
  const start = slider.valueAsNumber * rows * columns;
  (data.isLine ? drawLine : drawField)((i) => pixels.charCodeAt(start + i));
  clock.textContent = `t = ${data.times[slider.valueAsNumber]}`;
}

let timer = null;
play.addEventListener("click", () => {
  const advance = () => {
    slider.value = (slider.valueAsNumber + 1) % data.times.length;
    show();
  };
  timer = timer ? clearInterval(timer) : setInterval(advance, 80);
  play.textContent = timer ? "Pause" : "Play";
});
slider.addEventListener("input", show);
show();
