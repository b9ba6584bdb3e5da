//! The simulation's capacity use as an SVG bar chart.

use super::simulate::{Row, SIZES};

const COLOURS: [&str; 5] = ["#0a6fa8", "#5cc3f2", "#13794f", "#e0a030", "#9467bd"];
/// The paper's greatest value.
const PAPER_MAX: f64 = 0.64;
const LEFT: usize = 60;
const GROUP: usize = 110;
const BAR: usize = 17;
/// Where the average use is drawn, which is a half, and the pixels for a whole sector.
const BASE: f64 = 270.0;
const SCALE: f64 = 1300.0;

fn y(usage: f64) -> f64 {
    (BASE - (usage - 0.5) * SCALE).clamp(60.0, BASE)
}

fn text(x: usize, y: f64, anchor: &str, text: &str) -> String {
    format!(r#"<text x="{x}" y="{y:.1}" text-anchor="{anchor}">{text}</text>"#)
}

pub(super) fn svg(rows: &[Row]) -> String {
    let width = (LEFT + GROUP * rows.len() + 20).max(700);
    let mut parts = vec![
        format!(
            r##"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="340" font-family="sans-serif" font-size="12" fill="#12263a">"##
        ),
        r#"<rect width="100%" height="100%" fill="white"/>"#.to_owned(),
        text(
            LEFT,
            22.0,
            "start",
            "The greatest part of a sector in use, by the distribution of sizes; the mean is 0.5",
        ),
    ];
    for (number, (name, colour)) in SIZES.iter().zip(COLOURS).enumerate() {
        let x = LEFT + 125 * number;
        parts.push(format!(
            r#"<rect x="{x}" y="36" width="11" height="11" fill="{colour}"/>{}"#,
            text(x + 16, 46.0, "start", name)
        ));
    }
    for usage in [0.5, 0.55, 0.6, PAPER_MAX] {
        let (y, dashes) = (y(usage), if usage == PAPER_MAX { 5 } else { 0 });
        parts.push(format!(
            r##"<path d="M{LEFT} {y:.1}H{}" stroke="#9fb0bf" stroke-dasharray="{dashes}"/>"##,
            width - 20
        ));
        parts.push(text(LEFT - 8, y + 4.0, "end", &format!("{usage:.2}")));
    }
    parts.push(text(width - 20, y(PAPER_MAX) - 6.0, "end", "the most in the paper"));
    for (number, row) in rows.iter().enumerate() {
        let start = LEFT + GROUP * number + (GROUP - 5 * BAR) / 2;
        for (bar, (usage, colour)) in row.usage.into_iter().zip(COLOURS).enumerate() {
            let (x, top) = (start + BAR * bar, y(usage));
            parts.push(format!(
                r#"<rect x="{x}" y="{top:.1}" width="{}" height="{:.1}" fill="{colour}"/>"#,
                BAR - 2,
                BASE - top
            ));
        }
        let labels = [
            row.setting.to_owned(),
            format!("{} replicas", row.replicas),
            format!("{} sectors", row.sectors),
        ];
        parts.extend((1..).zip(labels).map(|(line, label)| {
            text(start + 5 * BAR / 2, BASE + 17.0 * f64::from(line), "middle", &label)
        }));
    }
    parts.join("\n") + "\n</svg>\n"
}
