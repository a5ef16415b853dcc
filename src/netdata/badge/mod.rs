//! `/api/v1/badge.svg`: the newest row of a table as one value, in a picture.

mod color;
mod svg;
mod value;

use svg::Half;

use super::args::Args;
use super::chart::ChartSelector;
use super::options::{Flag, OptionFlags};
use super::request::{DIMENSION_PARAMETERS, TableRequest};
use super::table::ChartTable;
use super::window::Edge;
use super::{Error, ReadScope, Rendered, Result};

/// What `refresh=auto` means for a value that has no step.
const VALUE_REFRESH_S: i64 = 60;

/// What was found for a badge.
struct Reading<'a> {
    /// The label unless the request has one.
    label: &'a str,
    /// Why there is no value. It takes the place of any label.
    failure: Option<&'static str>,
    value: Option<f64>,
    units: String,
    step_s: i64,
}

pub fn badge(scope: &ReadScope<'_>, args: Args<'_>, selector: &ChartSelector) -> Result<Rendered> {
    let mut request = TableRequest::parse(scope, args)?;
    request.window.points = request.window.points.or(Some(1));
    // An aligned window ends with the last whole hour or day, and would miss a spike that is under way.
    if !request.options.has(Flag::Aligned) {
        request.window.options = request.options.with(Flag::Unaligned);
    }
    let label = args.all(DIMENSION_PARAMETERS).next().unwrap_or(&selector.text);
    let blank = Reading { label, failure: None, value: None, units: String::new(), step_s: 0 };
    // A page shows a broken image for any status but 200, so a missing chart or alarm is reported in the picture.
    let reading = match read(scope, selector, &mut request) {
        Ok(_) if args.get("alarm").is_some() => Reading { failure: Some("alarm not found"), ..blank },
        Ok(table) => {
            Reading { value: newest_value(&table, &request), step_s: table.grid.step_s, units: table.units, ..blank }
        }
        Err(Error::NotFound(message)) => {
            tracing::debug!("a badge shows \"chart not found\": {message}");
            Reading { failure: Some("chart not found"), ..blank }
        }
        Err(error) => return Err(error),
    };
    draw(args, request.options, &reading)
}

/// A badge of a value that the caller has found, such as that of a PromQL query.
pub fn badge_of_value(scope: &ReadScope<'_>, args: Args<'_>, label: &str, value: Option<f64>) -> Result<Rendered> {
    let reading = Reading { label, failure: None, value, units: String::new(), step_s: VALUE_REFRESH_S };
    draw(args, TableRequest::parse(scope, args)?.options, &reading)
}

fn draw(args: Args<'_>, options: OptionFlags, reading: &Reading<'_>) -> Result<Rendered> {
    let factor = |name| args.number(name).map(|number| number.filter(|&number| number != 0.0).unwrap_or(1.0));
    let precision = args.whole("precision", -1..=50)?.and_then(|digits| usize::try_from(digits).ok());
    let scale_percent = args.whole("scale", 0..=10_000)?.unwrap_or(0).max(100);
    let fixed_widths = args.whole("fixed_width_lbl", 1..=10_000)?.zip(args.whole("fixed_width_val", 1..=10_000)?);
    let refresh_s = if args.get("refresh") == Some("auto") { reading.step_s } else { args.seconds("refresh")?.abs() };

    // `value` picks the colour. `shown` differs from it where an option asks for that.
    let value = reading.value.unwrap_or(f64::NAN) * factor("multiply")? / factor("divide")?;
    let is_zeroed = reading.value.is_none() && reading.failure.is_none() && options.has(Flag::NullToZero);
    let shown = if is_zeroed { 0.0 } else { value };
    let shown = if options.has(Flag::DisplayAbsolute) { shown.abs() } else { shown };
    let text_color = |name, fill| args.get(name).map_or_else(|| color::readable_on(fill), color::named);
    let fill = color::named(args.get("label_color").unwrap_or("grey"));
    let label = Half {
        text: reading.failure.or(args.get("label")).unwrap_or(reading.label),
        fill,
        text_color: text_color("text_color_lbl", fill),
        fixed_width: fixed_widths.map(|widths| widths.0),
    };
    let fill = color::of_value(args.get("value_color"), value)?;
    let value = Half {
        text: &value::print(shown, args.get("units").unwrap_or(&reading.units), precision),
        fill,
        text_color: text_color("text_color_val", fill),
        fixed_width: fixed_widths.map(|widths| widths.1),
    };
    let rendered = Rendered::new("image/svg+xml", svg::draw(&label, &value, scale_percent));
    Ok(Rendered { refresh_s: (refresh_s > 0).then_some(refresh_s), ..rendered })
}

/// Reads the badge's table. Without `after`, the window is one scrape of the slowest series, so that none is missing
/// from the sum.
fn read(scope: &ReadScope<'_>, selector: &ChartSelector, request: &mut TableRequest<'_>) -> Result<ChartTable> {
    if request.window.after == Edge::Stored {
        request.carries_forward = request.window.before == Edge::Stored;
        // A window of one second is widened to the shortest scrape interval.
        request.window.after = Edge::Back(1);
        let table = ChartTable::read(scope, selector, request)?;
        if table.longest_interval_s <= table.grid.step_s {
            return Ok(table);
        }
        request.window.after = Edge::Back(table.longest_interval_s);
    }
    ChartTable::read(scope, selector, request)
}

/// The value of the newest row, which may be NaN. `None` if the table has no row, or if the badge is to show the
/// present and the data has stopped.
fn newest_value(table: &ChartTable, request: &TableRequest<'_>) -> Option<f64> {
    let is_current = table.is_live || matches!(request.window.before, Edge::At(_));
    let row = (table.grid.rows as usize).checked_sub(1).filter(|_| is_current)?;
    Some(table.row_value(row, request.options.has(Flag::MinToMax)))
}
