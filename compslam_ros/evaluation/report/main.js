const data = JSON.parse(document.getElementById("data").textContent);
const viewer = new Viewer(document.getElementById("viewer"), data);
const timelineRoot = document.getElementById("timeline");
const timeline = timelineRoot && new Timeline(timelineRoot, data, (time) => viewer.showTime(time), zoomBoth);

function zoomBoth(begin, end) {
  timeline?.zoom(begin, end);
  viewer.focus(begin, end);
}

const findingButtons = document.querySelectorAll(".findings button");
for (const button of findingButtons) {
  button.onclick = () => {
    const chosen = button.ariaPressed !== "true", [begin, end] = [button.dataset.begin, button.dataset.end].map(Number);
    for (const other of findingButtons) other.ariaPressed = String(chosen && other === button);
    const margin = Math.max(3, (end - begin) / 4);
    if (chosen) zoomBoth(begin - margin, end + margin); else zoomBoth();
    viewer.showTime(chosen ? begin : undefined);
  };
}
