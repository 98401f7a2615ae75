//! Draws courses as SVG: relative error on a log scale, and test error, against wall time.

use std::io;

use plotters::prelude::*;

use super::{Course, relative_error};
use crate::chart::{Area, Drawn, LABEL_FONT, chart, colour, page};

/// Errors below this are drawn at it: the best run's last is zero.
const LEAST_ERROR: f64 = 1e-6;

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

    let names: Vec<_> = errors.iter().map(|line| line.0).collect();
    page(title, if tests.is_empty() { 1 } else { 2 }, &names, |areas| {
        draw_errors(&areas[0], &errors, end)?;
        areas.get(1).map_or(Ok(()), |area| draw_tests(area, &tests, end, test_measure))
    })
}

fn points<'a>(lines: &'a [Line]) -> impl Iterator<Item = (f64, f64)> + 'a {
    lines.iter().flat_map(|line| line.1.iter().copied())
}

fn draw_errors(area: &Area, lines: &[Line], end: f64) -> Drawn {
    let top = points(lines).map(|point| point.1).fold(1.0, f64::max).min(1e6);
    let mut chart = chart(area).build_cartesian_2d(0.0..end, (LEAST_ERROR..top).log_scale())?;
    let mut mesh = chart.configure_mesh();
    mesh.max_light_lines(0)
        .label_style(LABEL_FONT)
        .x_labels(7)
        .y_label_formatter(&|error| format!("{error:.0e}"));
    mesh.x_desc("seconds").y_desc("relative error of the objective").draw()?;
    for (place, (_, line)) in lines.iter().enumerate() {
        let within = line.iter().map(|&(seconds, error)| (seconds, error.clamp(LEAST_ERROR, top)));
        chart.draw_series(LineSeries::new(within, colour(place)))?;
    }
    Ok(())
}

fn draw_tests(area: &Area, lines: &[Line], end: f64, measure: &str) -> Drawn {
    // Scaled to where the runs end: the first models are so poor that they would flatten the rest.
    let least = points(lines).map(|point| point.1).fold(f64::MAX, f64::min);
    let worst_end = lines.iter().filter_map(|line| line.1.last()).map(|point| point.1).fold(least, f64::max);
    let spread = (1.3 * (worst_end - least)).max(0.2 * least).max(1e-3);
    let (bottom, top) = (least - spread / 20.0, least + spread);
    let mut chart = chart(area).build_cartesian_2d(0.0..end, bottom..top)?;
    chart
        .configure_mesh()
        .max_light_lines(0)
        .label_style(LABEL_FONT)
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
