//! Draws each predictor's mean cost along a trace, as SVG.

use super::run::Run;

const LEFT: f64 = 64.0;
const TOP: f64 = 48.0;
const WIDTH: f64 = 560.0;
const HEIGHT: f64 = 320.0;
/// The colours of the fixed strategies, and then of the predictor under trial. The colour-blind can tell them apart.
const COLOURS: [&str; 4] = ["#e69f00", "#009e73", "#cc79a7", "#0060b0"];

/// Draws the runs. The last is the one under trial.
pub fn svg(runs: &[Run]) -> String {
    let requests = runs.first().map_or(1, |run| run.totals.reads + run.totals.writes) as f64;
    let highest = runs
        .iter()
        .flat_map(|run| &run.progress)
        .map(|totals| totals.bytes_per_request())
        .fold(1.0, f64::max);
    let step = round_step(highest);
    let top = (highest / step).ceil() * step;
    let x = |count: f64| LEFT + WIDTH * count / requests;
    let y = |bytes: f64| TOP + HEIGHT * (1.0 - bytes / top);

    let mut parts = vec![
        label(LEFT, 28.0, "start", r#"font-size="16" font-weight="bold""#, "Bytes a request, mean so far"),
        label(LEFT + WIDTH / 2.0, TOP + HEIGHT + 42.0, "middle", "", "requests"),
    ];
    for bytes in multiples(step, top) {
        parts.push(format!(r##"<path d="M{LEFT} {:.1}h{WIDTH}" stroke="#ddd"/>"##, y(bytes)));
        parts.push(label(LEFT - 8.0, y(bytes) + 4.0, "end", "", &bytes.to_string()));
    }
    parts.extend(
        multiples(round_step(requests), requests)
            .map(|at| label(x(at), TOP + HEIGHT + 20.0, "middle", "", &at.to_string())),
    );

    let mut lines: Vec<_> = runs.iter().rev().zip(COLOURS.iter().rev()).collect();
    lines.sort_by_key(|(run, _)| std::cmp::Reverse(run.totals.bytes));
    let mut free = 0.0_f64;
    for (Run { name, totals, progress }, colour) in lines {
        let point = |at: &attrium_coherence::Totals| {
            format!("{:.1},{:.1} ", x((at.reads + at.writes) as f64), y(at.bytes_per_request()))
        };
        let points: String = progress.iter().map(point).collect();
        parts
            .push(format!(r#"<polyline points="{points}" fill="none" stroke="{colour}" stroke-width="2"/>"#));
        // Each name stands at the end of its line, and below the one before.
        free = (y(totals.bytes_per_request()) + 4.0).max(free + 15.0);
        let text = format!("{:.1} {name}", totals.bytes_per_request());
        parts.push(label(LEFT + WIDTH + 8.0, free, "start", &format!(r#"fill="{colour}""#), &text));
    }
    let root = r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 800 424" font-family="sans-serif" font-size="13">"#;
    format!("{root}\n<rect width=\"800\" height=\"424\" fill=\"white\"/>\n{}\n</svg>\n", parts.join("\n"))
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
