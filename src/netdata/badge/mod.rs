//! `/api/v1/badge.svg`: the newest row of a table as one value, in a picture.

mod color;
mod svg;
mod value;

use svg::Half;

use super::args::Args;
use super::chart::ChartSelector;
use super::options::Flag;
use super::request::{DIMENSION_PARAMETERS, TableRequest};
use super::table::ChartTable;
use super::window::Edge;
use super::{Error, ReadScope, Rendered, Result};

pub fn badge(scope: &ReadScope<'_>, args: Args<'_>, selector: &ChartSelector) -> Result<Rendered> {
    let mut request = TableRequest::parse(scope, args)?;
    request.window.points = request.window.points.or(Some(1));
    // An aligned window ends with the last whole hour or day, and would miss a spike that is under way.
    if !request.options.has(Flag::Aligned) {
        request.window.options = request.options.with(Flag::Unaligned);
    }
    let factor = |name| args.number(name).map(|number| number.filter(|&number| number != 0.0).unwrap_or(1.0));
    let multiplier = factor("multiply")?;
    let divisor = factor("divide")?;
    let precision = args.whole("precision", -1..=50)?.and_then(|digits| usize::try_from(digits).ok());
    let scale_percent = args.whole("scale", 0..=10_000)?.unwrap_or(0).max(100);
    let fixed_widths = args.whole("fixed_width_lbl", 1..=10_000)?.zip(args.whole("fixed_width_val", 1..=10_000)?);
    let is_refresh_auto = args.get("refresh") == Some("auto");
    let mut refresh_s = if is_refresh_auto { 0 } else { args.seconds("refresh")?.abs() };

    let mut label = args.get("label").or(args.all(DIMENSION_PARAMETERS).next()).unwrap_or(&selector.text);
    let mut units = String::new();
    // `value` picks the colour. `shown` differs from it where an option asks for that.
    let mut value = f64::NAN;
    let mut shown = f64::NAN;
    // A page shows a broken image for any status but 200, so a missing chart or alarm is reported in the picture.
    match read(scope, selector, &mut request) {
        Ok(_) if args.get("alarm").is_some() => label = "alarm not found",
        Ok(table) => {
            let newest = newest_value(&table, &request);
            value = newest.unwrap_or(f64::NAN) * multiplier / divisor;
            shown = if newest.is_none() && request.options.has(Flag::NullToZero) { 0.0 } else { value };
            refresh_s = if is_refresh_auto { table.grid.step_s } else { refresh_s };
            units = table.units;
        }
        Err(Error::NotFound(message)) => {
            tracing::debug!("a badge shows \"chart not found\": {message}");
            label = "chart not found";
        }
        Err(error) => return Err(error),
    }

    let shown = if request.options.has(Flag::DisplayAbsolute) { shown.abs() } else { shown };
    let text_color = |name| color::named(args.get(name).unwrap_or("fff"));
    let label = Half {
        text: label,
        fill: color::named(args.get("label_color").unwrap_or("grey")),
        text_color: text_color("text_color_lbl"),
        fixed_width: fixed_widths.map(|widths| widths.0),
    };
    let value = Half {
        text: &value::print(shown, args.get("units").unwrap_or(&units), precision),
        fill: color::of_value(args.get("value_color"), value)?,
        text_color: text_color("text_color_val"),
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
