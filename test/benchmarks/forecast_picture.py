"""The README's picture: the report's 3-D view of a forecast of the demo's simulated rod.

Usage: python -m benchmarks.forecast_picture docs/forecast.png
"""

import io
import sys
import tempfile
from pathlib import Path

from PIL import Image

from prb_net_ros.cli.ros_commands import demo_recording
from prb_net_ros.evaluation.pages.review_chapter import review_chapter
from prb_net_ros.evaluation.pages.writing import write_page
from prb_net_ros.evaluation.review.dataset import review_playback
from prb_net_ros.network.model import Model
from prb_net_ros.recordings.dataset import read_dataset
from support.browser import browser, drawn

SHOWN_S = 11.0
# The view alone, closer than the page has it, and without the axes' numbers.
FRAMING = """
document.querySelector("main").style.gridTemplateColumns = "820px 1fr";
document.querySelector("#stage small").textContent = "A simulated foam rod on a Panda";
document.getElementById("view-legend").style.cssText = "justify-content: center; font-size: 16px";
view.style.height = "440px";
seek(arguments[0]);
buildView();
const { eye, center } = view.layout.scene.camera;
for (const axis of "xyz") {
  eye[axis] = center[axis] + 0.7 * (eye[axis] - center[axis]);
  Object.assign(view.layout.scene[axis + "axis"], { showticklabels: false, title: { text: "" } });
}
center.z += 0.16;
eye.z += 0.16;
Plotly.newPlot(view, view.data, view.layout, { displayModeBar: false, plotGlPixelRatio: 2 });
"""

if __name__ == "__main__":
    review = review_playback(read_dataset(demo_recording()), Model.load("foam_cylinder"), True)
    with tempfile.TemporaryDirectory() as folder, browser() as chromium:
        page = Path(folder) / "page.html"
        write_page(page, [review_chapter(review, [])])
        chromium.set_script_timeout(120)
        chromium.get(page.as_uri())
        chromium.execute_script(FRAMING, SHOWN_S)
        drawn(chromium)
        picture = Image.open(io.BytesIO(chromium.find_element("id", "stage").screenshot_as_png))
    picture.save(sys.argv[1], optimize=True)
