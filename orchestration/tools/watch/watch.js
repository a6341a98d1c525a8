
// Asks for the state once a second, and says how old it is. The markup is escaped by the server.

const ASK_EVERY_MS = 1000, STALE_MS = 3500, GIVE_UP_MS = 5000, SILENT_S = 10;
const notice = document.querySelector("h1").insertAdjacentElement("afterend", document.createElement("p"));
notice.id = "notice";
let answeredAt = performance.now(), silentS = 0, tag = "", newest, shown, earlier = "";

const pause = ms => new Promise(resume => setTimeout(resume, ms));

function tell() {
  const sinceMs = performance.now() - answeredAt, age = `${Math.floor(sinceMs / 1000 + silentS)} s`;
  const alarm = sinceMs > STALE_MS ? `packloop watch does not answer, so this page is out of date. Its data is ${age} old.`
    : silentS > SILENT_S ? `The run has not reported for ${age}.` : "";
  const still = zoomed ? " The figures stand still while you are zoomed in. Double-click one to go on." : "";
  notice.className = alarm ? "banner tripped" : "";
  notice.textContent = alarm || (newest ? `Up to date as of ${age} ago.${earlier}${still}` : "Connecting.");
}

async function ask() {
  const answer = await fetch("state", {headers: {"If-None-Match": tag}, signal: AbortSignal.timeout(GIVE_UP_MS)});
  if (answer.status !== 304) {
    const state = await answer.json();
    if (newest && state.identity !== newest.identity) {  // its figures must not stand under another's title
      if (newest.identity) earlier = ` This is another run than before, when the page showed ${newest.title} in ${newest.folder}.`;
      zoomed = false;
      document.getElementById("charts").hidden = true;
    }
    document.title = document.querySelector("h1").textContent = state.title;
    for (const part of ["before", "after"]) document.getElementById(part).innerHTML = state[part];
    [newest, tag] = [state, answer.headers.get("ETag")];
  }
  [answeredAt, silentS] = [performance.now(), Number(answer.headers.get("X-Silent-Seconds"))];
}

(async () => {
  for (;; await pause(ASK_EVERY_MS)) if (!document.hidden || !newest) await ask().catch(() => {});  // `tell` reports it
})();

// Drawing is given about a quarter of the time, since the run may share this computer.
(async () => {
  for (let tookMs = 0; ; await pause(Math.min(Math.max(3 * tookMs, 100), 3000))) {
    const began = performance.now();
    if (newest !== shown && !zoomed) {
      const charts = document.getElementById("charts"), isOther = charts.hidden;
      if (isOther) await show({figures: []});
      charts.hidden = false;
      await show((shown = newest).drawing);
    }
    tookMs = performance.now() - began;
  }
})();

setInterval(tell, 250);
