// Adds our task states to Flower's pages. It runs before Flower's own handlers are bound.
"use strict";

var autorefresh = 1; // read by flower.js

$('[data-task-state="RETRY"]').remove(); // a step is sent again as a new task
$('[data-task-state="FAILURE"]').text("Crashed");
for (const label of ["Rejected", "Gave up", "Dropped", "Postponed", "Skipped"]) {
  $('<button class="task-state-filter" type="button" aria-pressed="false">')
    .attr("data-task-state", label.toUpperCase().replace(" ", "-"))
    .text(label)
    .appendTo(".task-state-filters");
}

$("#tasks-table").on("draw.dt", function () {
  $("#tasks-table_filter input").attr("placeholder", "A job id, or block=1 state:REJECTED");
  $(this).find(".badge").each(function () {
    this.dataset.state = this.textContent;
  });
});

$("#workers-failed").prev().text("Crashed");
$("#workers-table th:contains(Failed)").text("Crashed");
$(".workers-page .metric-grid").append(
  '<article class="metric-card"><p class="metric-label">Rejected</p>' +
    '<p class="metric-value"><a id="workers-rejected" href="/tasks?state=REJECTED">—</a></p></article>'
);
$("#workers-table").on("xhr.dt", function (event, settings, reply) {
  if (reply) {
    $("#workers-rejected").text(reply.data.reduce((sum, worker) => sum + (worker["task-rejected"] || 0), 0));
  }
});

$('<li class="nav-item"><a class="nav-link" href="/jobs">Jobs</a></li>')
  .prependTo($(".app-nav").first())
  .children()
  .toggleClass("active", location.pathname.startsWith("/job"));

// A page of jobs is fetched again while they may move.
async function follow() {
  if (!document.querySelector("#live[data-moving]")) return;
  try {
    if (!document.hidden && getSelection().isCollapsed) {
      const text = await (await fetch(location.href)).text();
      const fresh = new DOMParser().parseFromString(text, "text/html").querySelector("#live");
      const shown = document.querySelector("#live");
      if (fresh && !fresh.isEqualNode(shown)) shown.replaceWith(fresh);
    }
  } catch {
    // Flower may be restarting.
  }
  setTimeout(follow, 2000);
}
setTimeout(follow, 2000);
