//! Draws each predictor's mean cost along a trace, and its bytes against its waits, as SVG.

use attrium_coherence::Totals;

use super::run::Run;

const LEFT: f64 = 64.0;
const TOP: f64 = 48.0;
const WIDTH: f64 = 560.0;
const HEIGHT: f64 = 320.0;
/// The height of one chart with its labels.
const CHART_HEIGHT: f64 = 424.0;
/// The colour-blind can tell them apart. The first is for the last run.
const COLOURS: [&str; 7] = ["#0060b0", "#cc79a7", "#009e73", "#e69f00", "#d55e00", "#3a9ad0", "#000000"];

/// Draws the runs. Those under trial come last.
pub fn svg(runs: &[Run]) -> String {
    let coloured = Vec::from_iter(runs.iter().rev().zip(COLOURS.into_iter().cycle()));
    let height = 2.0 * CHART_HEIGHT;
    let lines = [
        format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 800 {height}" font-family="sans-serif" font-size="13">"#
        ),
        format!(r#"<rect width="800" height="{height}" fill="white"/>"#),
        bytes_against_waits(&coloured).join("\n"),
        format!(r#"<g transform="translate(0 {CHART_HEIGHT})">"#),
        along_trace(coloured).join("\n"),
        "</g>\n</svg>\n".into(),
    ];
    lines.join("\n")
}

/// A chart's title, and its scale of bytes, which reaches `highest`.
struct Frame {
    parts: Vec<String>,
    top: f64,
}

impl Frame {
    fn new(title: &str, across: &str, highest: f64) -> Self {
        let step = round_step(highest);
        let mut frame = Self {
            parts: vec![
                label(LEFT, 28.0, "start", r#"font-size="16" font-weight="bold""#, title),
                label(LEFT + WIDTH / 2.0, TOP + HEIGHT + 42.0, "middle", "", across),
            ],
            top: (highest / step).ceil() * step,
        };
        for bytes in multiples(step, frame.top) {
            let y = frame.y(bytes);
            frame.parts.push(format!(r##"<path d="M{LEFT} {y:.1}h{WIDTH}" stroke="#ddd"/>"##));
            frame.parts.push(label(LEFT - 8.0, y + 4.0, "end", "", &bytes.to_string()));
        }
        frame
    }

    fn y(&self, bytes: f64) -> f64 {
        TOP + HEIGHT * (1.0 - bytes / self.top)
    }

    /// Writes each run's text to the right of the chart, at the height of its bytes and below the one before.
    fn name(&mut self, runs: &[(&Run, &str)], text: impl Fn(&Run) -> String) {
        let mut runs = runs.to_vec();
        runs.sort_by_key(|(run, _)| std::cmp::Reverse(run.totals.bytes));
        let mut free = 0.0_f64;
        for (run, colour) in runs {
            free = (self.y(run.totals.bytes_per_request()) + 4.0).max(free + 15.0);
            self.parts.push(label(
                LEFT + WIDTH + 12.0,
                free,
                "start",
                &format!(r#"fill="{colour}""#),
                &text(run),
            ));
        }
    }
}

fn bytes_against_waits(runs: &[(&Run, &str)]) -> Vec<String> {
    let highest = runs.iter().map(|(run, _)| run.totals.bytes_per_request()).fold(1.0, f64::max);
    let mut frame =
        Frame::new("Bytes a request, against waits", "reads that waited for the authority", highest);
    let x = |percent: f64| LEFT + WIDTH * percent / 100.0;
    let percent = |run: &Run| 100.0 * run.totals.share_waiting();
    frame.parts.extend(
        multiples(20.0, 100.0).map(|at| label(x(at), TOP + HEIGHT + 20.0, "middle", "", &format!("{at}%"))),
    );
    for (run, colour) in runs {
        let y = frame.y(run.totals.bytes_per_request());
        frame
            .parts
            .push(format!(r#"<circle cx="{:.1}" cy="{y:.1}" r="5" fill="{colour}"/>"#, x(percent(run))));
    }
    frame.name(runs, |run| format!("{}, {:.0}%", run.name, percent(run)));
    frame.parts
}

fn along_trace(runs: Vec<(&Run, &str)>) -> Vec<String> {
    let requests = runs.first().map_or(1, |(run, _)| run.totals.reads + run.totals.writes) as f64;
    let along = runs.iter().flat_map(|(run, _)| &run.progress);
    let highest = along.map(Totals::bytes_per_request).fold(1.0, f64::max);
    let mut frame = Frame::new("Bytes a request, mean so far", "requests", highest);
    let x = |count: f64| LEFT + WIDTH * count / requests;
    let marks = multiples(round_step(requests), requests);
    frame.parts.extend(marks.map(|at| label(x(at), TOP + HEIGHT + 20.0, "middle", "", &at.to_string())));
    for (run, colour) in &runs {
        let point = |at: &Totals| {
            format!("{:.1},{:.1} ", x((at.reads + at.writes) as f64), frame.y(at.bytes_per_request()))
        };
        let points: String = run.progress.iter().map(point).collect();
        frame
            .parts
            .push(format!(r#"<polyline points="{points}" fill="none" stroke="{colour}" stroke-width="2"/>"#));
    }
    frame.name(&runs, |run| format!("{:.1} {}", run.totals.bytes_per_request(), run.name));
    frame.parts
}

/// A step of 1, 2 or 5 and zeros, that cuts `range` into at most six.
fn round_step(range: f64) -> f64 {
    let unit = 10_f64.powf((range / 6.0).log10().floor()).max(1.0);
    [1.0, 2.0, 5.0]
        .map(|factor| factor * unit)
        .into_iter()
        .find(|step| range / step <= 6.0)
        .unwrap_or(10.0 * unit)
}

fn multiples(step: f64, up_to: f64) -> impl Iterator<Item = f64> {
    (0..).map(move |n| f64::from(n) * step).take_while(move |at| *at <= up_to)
}

fn label(x: f64, y: f64, anchor: &str, style: &str, text: &str) -> String {
    let text =
        text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace(char::is_control, " ");
    format!(r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}" {style}>{text}</text>"#)
}
