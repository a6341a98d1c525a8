"""Charts and pages. A chart is described once, and drawn by Plotly in a page or by Matplotlib for a paper."""
