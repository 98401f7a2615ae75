//! Draws courses as SVG: relative error on a log scale, and test error, against wall time.

use std::io;

use plotters::coord::Shift;
use plotters::prelude::*;

use super::{Course, relative_error};

const PANEL: (u32, u32) = (640, 440);
const FONT: &str = "sans-serif";

/// Okabe and Ito's colours, which colour-blind readers can tell apart.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(86, 180, 233),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(230, 159, 0),
    RGBColor(204, 121, 167),
    RGBColor(0, 0, 0),
];

/// Errors below this are drawn at it: the best run's last is zero.
const LEAST_ERROR: f64 = 1e-6;

type Drawn = Result<(), Box<dyn std::error::Error>>;
type Line<'a> = (&'a str, Vec<(f64, f64)>);

/// Errors are measured from `best`. A lone course is drawn with its certified gap.
pub(crate) fn draw(
    title: &str,
    courses: &[(&str, &Course)],
    best: f64,
    test_measure: &str,
) -> io::Result<String> {
    let mut errors: Vec<Line> = courses
        .iter()
        .map(|&(name, course)| {
            (
                name,
                course.trace.iter().map(|pass| (pass.seconds, relative_error(pass.primal, best))).collect(),
            )
        })
        .collect();
    if let [(_, course)] = courses {
        errors.push((
            "certified gap",
            course.trace.iter().filter_map(|pass| Some((pass.seconds, pass.gap?))).collect(),
        ));
    }
    errors.retain(|line| !line.1.is_empty());
    let tests: Vec<Line> = courses
        .iter()
        .map(|&(name, course)| (name, course.test_errors.clone()))
        .filter(|line| !line.1.is_empty())
        .collect();
    let end = points(&errors).map(|point| point.0).fold(1e-3, f64::max) * 1.02;

    let (mut svg, panels) = (String::new(), if tests.is_empty() { 1 } else { 2 });
    let mut render = || -> Drawn {
        let page = SVGBackend::with_string(&mut svg, (panels * PANEL.0, PANEL.1)).into_drawing_area();
        page.fill(&WHITE)?;
        let (plots, legend) =
            page.titled(&title.replace(char::is_control, " "), (FONT, 18))?.split_vertically(PANEL.1 - 60);
        draw_legend(&legend, &errors)?;
        let areas = plots.split_evenly((1, panels as usize));
        draw_errors(&areas[0], &errors, end)?;
        areas.get(1).map_or(Ok(()), |area| draw_tests(area, &tests, end, test_measure))?;
        Ok(page.present()?)
    };
    render().map_err(|cause| io::Error::other(cause.to_string()))?;
    Ok(svg)
}

fn points<'a>(lines: &'a [Line]) -> impl Iterator<Item = (f64, f64)> + 'a {
    lines.iter().flat_map(|line| line.1.iter().copied())
}

fn chart<'a, 'b>(area: &'a DrawingArea<SVGBackend<'b>, Shift>) -> ChartBuilder<'a, 'static, SVGBackend<'b>> {
    let mut builder = ChartBuilder::on(area);
    builder.margin(14).x_label_area_size(42).y_label_area_size(62);
    builder
}

fn colour(place: usize) -> ShapeStyle {
    COLOURS[place % COLOURS.len()].stroke_width(2)
}

fn draw_errors(area: &DrawingArea<SVGBackend, Shift>, lines: &[Line], end: f64) -> Drawn {
    let top = points(lines).map(|point| point.1).fold(1.0, f64::max).min(1e6);
    let mut chart = chart(area).build_cartesian_2d(0.0..end, (LEAST_ERROR..top).log_scale())?;
    let mut mesh = chart.configure_mesh();
    mesh.max_light_lines(0)
        .label_style((FONT, 15))
        .x_labels(7)
        .y_label_formatter(&|error| format!("{error:.0e}"));
    mesh.x_desc("seconds").y_desc("relative error of the objective").draw()?;
    for (place, (_, line)) in lines.iter().enumerate() {
        let within = line.iter().map(|&(seconds, error)| (seconds, error.clamp(LEAST_ERROR, top)));
        chart.draw_series(LineSeries::new(within, colour(place)))?;
    }
    Ok(())
}

/// Below the panels, where it covers no line.
fn draw_legend(area: &DrawingArea<SVGBackend, Shift>, lines: &[Line]) -> Drawn {
    let mut left = 20;
    for (place, (name, _)) in lines.iter().enumerate() {
        area.draw(&PathElement::new([(left, 16), (left + 18, 16)], colour(place)))?;
        area.draw(&Text::new(*name, (left + 22, 10), (FONT, 15)))?;
        left += 36 + 7 * name.len() as i32;
    }
    Ok(())
}

fn draw_tests(area: &DrawingArea<SVGBackend, Shift>, lines: &[Line], end: f64, measure: &str) -> Drawn {
    // Scaled to where the runs end: the first models are so poor that they would flatten the rest.
    let least = points(lines).map(|point| point.1).fold(f64::MAX, f64::min);
    let worst_end = lines.iter().filter_map(|line| line.1.last()).map(|point| point.1).fold(least, f64::max);
    let spread = (1.3 * (worst_end - least)).max(0.2 * least).max(1e-3);
    let (bottom, top) = (least - spread / 20.0, least + spread);
    let mut chart = chart(area).build_cartesian_2d(0.0..end, bottom..top)?;
    chart
        .configure_mesh()
        .max_light_lines(0)
        .label_style((FONT, 15))
        .x_labels(7)
        .x_desc("seconds")
        .y_desc(format!("test {measure}"))
        .draw()?;
    for (place, (_, line)) in lines.iter().enumerate() {
        chart.draw_series(LineSeries::new(
            line.iter().map(|&(seconds, error)| (seconds, error.min(top))),
            colour(place),
        ))?;
    }
    Ok(())
}
