//! The comparisons that have a target, as an SVG of small bar charts.

use super::row::{Goal, Row, figure};
use crate::proxy::Kind;

const COLUMNS: usize = 2;
const MARGIN: usize = 16;
const PANEL_WIDTH: usize = 450;
const PANEL_HEIGHT: usize = 146;
const BAR_PITCH: usize = 22;
const BAR_LEFT: f64 = 108.0;
const LONGEST_BAR: f64 = 256.0;

/// The chart paints its own background, because a page's theme need not be the system's.
const STYLE: &str = "\
text { font: 12px system-ui, sans-serif; fill: #1f2328 }
.title { font-weight: 600 } .hint { fill: #59636e }
.page { fill: #ffffff } .own { fill: #0969da } .peer { fill: #8c959f }
@media (prefers-color-scheme: dark) {
  text { fill: #e6edf3 } .hint { fill: #9198a1 }
  .page { fill: #0d1117 } .own { fill: #4493f8 } .peer { fill: #6e7681 }
}";

pub(super) fn render<'a>(rows: impl Iterator<Item = &'a Row>) -> String {
    let charted = rows.filter(|row| row.ratio().is_some() && row.met().is_some());
    let panels: Vec<String> = charted.enumerate().map(|(index, row)| panel(index, row)).collect();
    let width = COLUMNS * PANEL_WIDTH + 2 * MARGIN;
    let height = panels.len().div_ceil(COLUMNS) * PANEL_HEIGHT + MARGIN;
    format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" viewBox="0 0 {width} {height}" role="img">
<title>Drawbridge beside its peers</title>
<style>{STYLE}</style>
<rect class="page" width="{width}" height="{height}" rx="6"/>
{}
</svg>
"#,
        panels.join("\n"),
    )
}

fn panel(index: usize, row: &Row) -> String {
    let left = MARGIN + index % COLUMNS * PANEL_WIDTH;
    let top = MARGIN + index / COLUMNS * PANEL_HEIGHT;
    let title = row.label.replace('&', "&amp;").replace('<', "&lt;");
    let better = if matches!(row.goal, Goal::TimesAtLeast(_)) { "Higher" } else { "Lower" };
    let mut lines = vec![
        format!(r#"<g transform="translate({left} {top})">"#),
        format!(r#"<text class="title" y="12">{title}</text>"#),
        format!(r#"<text class="hint" y="28">{better} is better</text>"#),
    ];

    let bars = row.samples.keys().filter_map(|kind| Some((*kind, row.median(*kind)?)));
    let largest = bars.clone().map(|(_, value)| value).fold(f64::MIN_POSITIVE, f64::max);
    for (position, (kind, value)) in bars.enumerate() {
        let class = if kind == Kind::Drawbridge { "own" } else { "peer" };
        let length = (LONGEST_BAR * value / largest).max(1.0);
        let y = 38 + position * BAR_PITCH;
        let (baseline, end, value) = (y + 12, BAR_LEFT + length + 6.0, figure(value));
        lines.extend([
            format!(r#"<text y="{baseline}">{kind}</text>"#),
            format!(
                r#"<rect class="{class}" x="{BAR_LEFT}" y="{y}" width="{length:.1}" height="16"/>"#
            ),
            format!(r#"<text x="{end:.1}" y="{baseline}">{value}</text>"#),
        ]);
    }
    lines.join("\n") + "\n</g>"
}
