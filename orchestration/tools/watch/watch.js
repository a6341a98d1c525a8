
// Asks for the run's state once a second, or less often where that is slow. The markup is escaped by the server.
(async () => {
  const notice = document.querySelector("h1").insertAdjacentElement("afterend", document.createElement("p"));
  notice.id = "notice";
  let shown = "";
  for (;;) {
    const began = performance.now();
    try {
      const text = document.hidden && shown ? shown : await (await fetch("state")).text();
      if (text !== shown) {
        const state = JSON.parse(text);
        document.title = document.querySelector("h1").textContent = state.title;
        for (const part of ["before", "after"]) document.getElementById(part).innerHTML = state[part];
        if (!zoomed) {
          await show(state.figures);
          shown = text;
        }
      }
      notice.className = "";
      notice.textContent = zoomed ? "The figures stand still while you are zoomed in. Double-click one to go on." : "";
    } catch {
      notice.className = "banner tripped";
      notice.textContent = "packloop watch does not answer, so this page is out of date.";
    }
    await new Promise(resume => setTimeout(resume, Math.max(1000, 4 * (performance.now() - began))));
  }
})();
